//! Defaults, choices and questions about types.

use super::Family;
use crate::plugin::template::value::Value;

pub const FUNCTIONS: Family = &[
    ("default", |a| Ok(a.any(usize::from(a.any(1).is_true())).clone())),
    ("empty", |a| Ok((!a.any(0).is_true()).into())),
    ("coalesce", |a| Ok(a.0.iter().find(|value| value.is_true()).cloned().unwrap_or_default())),
    ("all", |a| Ok(a.0.iter().all(Value::is_true).into())),
    ("any", |a| Ok(a.0.iter().any(Value::is_true).into())),
    ("ternary", |a| Ok(a.any(usize::from(!a.any(2).is_true())).clone())),
    ("fail", |a| Err(a.text(0))),
    ("deepEqual", |a| Ok((a.any(0) == a.any(1)).into())),
    ("kindOf", |a| Ok(a.any(0).kind().into())),
    ("kindIs", |a| Ok((a.text(0) == a.any(1).kind()).into())),
    ("typeOf", |a| Ok(a.any(0).type_name().into())),
    ("typeIs", |a| Ok((a.text(0) == a.any(1).type_name()).into())),
    ("typeIsLike", |a| Ok([a.text(0), format!("*{}", a.text(0))].contains(&a.any(1).type_name().into()).into())),
];
