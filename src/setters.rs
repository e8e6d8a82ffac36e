//! The `with_…` methods of settings.

/// Each sets the field that its argument is named for. Without a doc comment, it points to that field.
macro_rules! setters {
    ($($setter:ident($field:ident: $type:ty) = $value:expr;)*) => {
        setters! {$(
            #[doc = concat!("Sets [`", stringify!($field), "`](Self::", stringify!($field), ").")]
            $setter($field: $type) = $value;
        )*}
    };
    ($($(#[$doc:meta])+ $setter:ident($field:ident: $type:ty) = $value:expr;)*) => {$(
        $(#[$doc])+
        #[must_use]
        pub fn $setter(mut self, $field: $type) -> Self {
            self.$field = $value;
            self
        }
    )*};
}
