//! Implements another crate's `#[async_trait]` without the attribute, which is slow to compile on large types.
//!
//! It puts each method's future under that method's own `where` clause, and for each such clause rustc proves anew
//! that all which the future can reach is `Send`. For the gateway that takes seconds a method.

/// Declares a trait's methods, each to box the inherent `async fn` of its name. Every reference needs a lifetime.
macro_rules! delegate_async {
    ($(fn $name:ident<$($life:lifetime),+>(self: $this:ty $(, $argument:ident: $type:ty)*) -> $output:ty;)+) => {$(
        fn $name<$($life,)+ 'future>(self: $this $(, $argument: $type)*) -> futures::future::BoxFuture<'future, $output>
        where
            $($life: 'future,)+
            Self: 'future,
        {
            // The first argument's type implies the bounds, so that this needs no clause.
            #[allow(clippy::too_many_arguments, reason = "they are the trait's")]
            fn boxed<$($life,)+ 'future>(
                _: [&'future ($(&$life (),)+); 0],
                this: $this,
                $($argument: $type,)*
            ) -> futures::future::BoxFuture<'future, $output> {
                Box::pin(this.$name($($argument),*))
            }
            boxed([], self, $($argument),*)
        }
    )+};
}

pub(crate) use delegate_async;
