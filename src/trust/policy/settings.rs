//! A macro that declares a table of settings with its defaults and ranges. It also generates an
//! overrides struct in which every key is optional, so that a file can change any part of a preset.

use std::fmt::Display;
use std::ops::RangeInclusive;

macro_rules! settings {
    (
        $(#[$meta:meta])*
        pub struct $name:ident, changed by $overrides:ident {
            $($(#[$doc:meta])* $key:ident: $type:ty = $default:expr $(, in $range:expr)?;)*
        }
        $(tables {
            $($table:ident: $table_type:ty = $table_default:expr, changed by $table_overrides:ty;)*
        })?
    ) => {
        $(#[$meta])*
        pub struct $name {
            $($(#[$doc])* pub $key: $type,)*
            $($(pub $table: $table_type,)*)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    $($key: $default,)*
                    $($($table: $table_default,)*)?
                }
            }
        }

        #[derive(Default, serde::Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table of settings")]
        pub struct $overrides {
            $($key: Option<$type>,)*
            $($($table: $table_overrides,)*)?
        }

        impl $overrides {
            pub(super) fn apply(self, to: &mut $name, path: &str) -> Result<(), String> {
                $(if let Some(value) = self.$key {
                    $(settings::check_range(path, stringify!($key), &value, $range)?;)?
                    to.$key = value;
                })*
                $($(self.$table.apply(&mut to.$table, &format!("{path}.{}", stringify!($table)))?;)*)?
                Ok(())
            }
        }
    };
}

pub(super) use settings as declare;

pub(super) fn check_range<T: PartialOrd + Display>(
    path: &str,
    key: &str,
    value: &T,
    range: RangeInclusive<T>,
) -> Result<(), String> {
    if range.contains(value) {
        return Ok(());
    }
    let (min, max) = range.into_inner();
    Err(format!(
        "{path}.{key} must be from {min} to {max}, not {value}"
    ))
}
