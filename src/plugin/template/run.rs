//! Runs a parsed template. `gotmpl` has a runner too, but its values cannot change, as `set` needs them to.

use std::mem;

use gotmpl::Template;
use gotmpl::parse::{BranchNode, CommandNode, Expr, ListNode, Node, Number, PipeNode, SmolStr};

use super::value::Value;
use super::variables;
use crate::plugin::sprig::{self, Arguments, MAX_ITEMS, Outcome, at_most};

const MAX_DEPTH: usize = 200;

enum Flow {
    Next,
    Break,
    Continue,
}

struct Run<'a> {
    template: &'a Template,
    variables: &'a serde_json::Value,
    /// The template's `$names`, the innermost last.
    scope: Vec<(&'a str, Value)>,
    depth: usize,
    line: usize,
    out: String,
}

pub fn run(template: &Template, name: &str, data: Value, variables: &serde_json::Value) -> Result<String, String> {
    let mut run = Run { template, variables, scope: Vec::new(), depth: 0, line: 1, out: String::new() };
    run.include(name, data).map_err(|problem| format!("line {}: {problem}", run.line))?;
    Ok(run.out)
}

impl<'a> Run<'a> {
    fn include(&mut self, name: &str, dot: Value) -> Result<(), String> {
        let list = self.template.lookup(name).ok_or_else(|| format!("there is no template {name}"))?;
        let outer = mem::replace(&mut self.scope, vec![("$", dot.clone())]);
        self.list(list, &dot)?;
        self.scope = outer;
        Ok(())
    }

    fn list(&mut self, list: &'a ListNode, dot: &Value) -> Result<Flow, String> {
        if self.depth == MAX_DEPTH {
            return Err(format!("the template goes more than {MAX_DEPTH} levels deep"));
        }
        self.depth += 1;
        let declared = self.scope.len();
        let mut flows = list.nodes.iter().map(|node| self.node(node, dot));
        let flow = flows.find(|flow| !matches!(flow, Ok(Flow::Next)));
        self.scope.truncate(declared);
        self.depth -= 1;
        flow.unwrap_or(Ok(Flow::Next))
    }

    fn node(&mut self, node: &'a Node, dot: &Value) -> Result<Flow, String> {
        match node {
            Node::Text(text) => variables::fill(&text.text, self.variables, &mut self.out),
            Node::Action(action) => match self.pipe(&action.pipe, dot)? {
                _ if !action.pipe.decl.is_empty() => {}
                Value::Nil => self.out += "<no value>",
                value => self.out += &value.to_string(),
            },
            Node::Template(call) => {
                let argument = call.pipe.as_ref().map(|pipe| self.pipe(pipe, dot)).transpose()?;
                self.include(&call.name, argument.unwrap_or_default())?;
            }
            Node::Define(_) => {}
            Node::If(branch) | Node::With(branch) | Node::Range(branch) => return self.branch(node, branch, dot),
            Node::List(list) => return self.list(list, dot),
            Node::Break(_) => return Ok(Flow::Break),
            Node::Continue(_) => return Ok(Flow::Continue),
        }
        Ok(Flow::Next)
    }

    fn branch(&mut self, node: &Node, branch: &'a BranchNode, dot: &Value) -> Result<Flow, String> {
        let declared = self.scope.len();
        let value = self.pipe(&branch.pipe, dot)?;
        let taken = match node {
            Node::Range(_) => self.range(branch, &value)?.then_some(Flow::Next),
            _ if !value.is_true() => None,
            Node::With(_) => Some(self.list(&branch.body, &value)?),
            _ => Some(self.list(&branch.body, dot)?),
        };
        let flow = match (taken, &branch.else_body) {
            (None, Some(otherwise)) => self.list(otherwise, dot)?,
            (taken, _) => taken.unwrap_or(Flow::Next),
        };
        self.scope.truncate(declared);
        Ok(flow)
    }

    /// Tells whether there was anything to go over.
    fn range(&mut self, branch: &'a BranchNode, over: &Value) -> Result<bool, String> {
        let entries: Box<dyn Iterator<Item = (Value, Value)>> = match over {
            Value::Nil => return Ok(false),
            Value::List(items) => Box::new((0..).map(Value::Int).zip(items.iter().cloned())),
            // A copy, because the body may change the dictionary.
            Value::Dict(dict) => Box::new(dict.borrow().clone().into_iter().map(|(key, item)| (key.into(), item))),
            Value::Int(count) => {
                at_most(MAX_ITEMS, usize::try_from(*count).unwrap_or(0))?;
                Box::new((0..*count).map(|index| (index.into(), index.into())))
            }
            _ => return Err(format!("range cannot go over a {}", over.type_name())),
        };
        let mut has_run = false;
        for (key, item) in entries {
            has_run = true;
            for (name, value) in branch.pipe.decl.iter().rev().zip([item.clone(), key]) {
                *self.variable(name)? = value;
            }
            if let Flow::Break = self.list(&branch.body, &item)? {
                break;
            }
        }
        Ok(has_run)
    }

    fn variable(&mut self, name: &str) -> Result<&mut Value, String> {
        let found = self.scope.iter_mut().rfind(|(known, _)| *known == name);
        found.map(|(_, value)| value).ok_or_else(|| format!("there is no variable {name}"))
    }

    fn pipe(&mut self, pipe: &'a PipeNode, dot: &Value) -> Outcome {
        let mut piped = None;
        for command in &pipe.commands {
            piped = Some(self.command(command, piped, dot)?);
        }
        let value = piped.unwrap_or_default();
        for name in &pipe.decl {
            if pipe.is_assign {
                *self.variable(name)? = value.clone();
            } else {
                self.scope.push((name, value.clone()));
            }
        }
        Ok(value)
    }

    fn command(&mut self, command: &'a CommandNode, piped: Option<Value>, dot: &Value) -> Outcome {
        self.line = command.pos.line;
        let (first, rest) = command.args.split_first().ok_or("a command is empty")?;
        if let Expr::Identifier(_, name) = first
            && matches!(&**name, "and" | "or")
        {
            return self.first_that_is(name == "or", rest, piped, dot);
        }
        let mut arguments =
            rest.iter().map(|argument| self.apply(argument, &[], dot)).collect::<Result<Vec<_>, _>>()?;
        arguments.extend(piped);
        self.apply(first, &arguments, dot)
    }

    /// `and` and `or` stop at the argument that decides.
    fn first_that_is(&mut self, truth: bool, arguments: &'a [Expr], piped: Option<Value>, dot: &Value) -> Outcome {
        let mut last = None;
        for argument in arguments {
            let value = self.apply(argument, &[], dot)?;
            if value.is_true() == truth {
                return Ok(value);
            }
            last = Some(value);
        }
        Ok(piped.or(last).ok_or("expected an argument")?)
    }

    fn apply(&mut self, expression: &'a Expr, arguments: &[Value], dot: &Value) -> Outcome {
        let (start, path): (Value, &[SmolStr]) = match expression {
            Expr::Identifier(_, name) => {
                let function = super::function(name).ok_or_else(|| format!("{name} needs arguments"))?;
                return function(Arguments(arguments)).map_err(|problem| format!("{name}: {problem}"));
            }
            Expr::Field(_, path) => (dot.clone(), path),
            Expr::Variable(_, name, path) => (self.variable(name)?.clone(), path),
            Expr::Chain(_, inner, path) => (self.apply(inner, &[], dot)?, path),
            Expr::Pipe(_, pipe) => (self.pipe(pipe, dot)?, &[]),
            Expr::Dot(_) => (dot.clone(), &[]),
            Expr::String(_, literal) => {
                let mut text = String::new();
                variables::fill(literal, self.variables, &mut text);
                (text.into(), &[])
            }
            Expr::Number(_, Number::Int(number)) => ((*number).into(), &[]),
            Expr::Number(_, Number::Float(number)) => ((*number).into(), &[]),
            Expr::Number(_, Number::Uint(number)) => return Err(format!("{number} is too large")),
            Expr::Bool(_, flag) => ((*flag).into(), &[]),
            Expr::Nil(_) => (Value::Nil, &[]),
        };
        let Some((last, before)) = path.split_last() else {
            return arguments.is_empty().then_some(start).ok_or_else(|| "only a function takes arguments".into());
        };
        let owner = before.iter().try_fold(start, |owner, name| field(&owner, name, &[]))?;
        field(&owner, last, arguments)
    }
}

fn field(owner: &Value, name: &str, arguments: &[Value]) -> Outcome {
    match owner {
        Value::Nil => Ok(Value::Nil),
        Value::Dict(dict) if arguments.is_empty() => Ok(dict.borrow().get(name).cloned().unwrap_or_default()),
        Value::Dict(_) => Err(format!("{name} is a field, and takes no arguments")),
        _ => sprig::method(owner, name, Arguments(arguments)),
    }
}
