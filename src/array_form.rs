//! Structs that are stored without their field names.

/// Defines a struct that serialises as the array of its fields, which is a third of the size and
/// several times as quick to read. It is for the small values inside the records that every
/// request loads. The derived `Deserialize` reads this form and the named one.
///
/// The fields and their order are then part of the stored format. New state goes beside such a
/// struct, in the record that holds it.
macro_rules! array_form {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident $(<$(const $constant:ident: $kind:ty),+>)? {
            $($(#[doc = $doc:literal])* $field_visibility:vis $field:ident: $type:ty,)+
        }
    ) => {
        $(#[$attribute])*
        $visibility struct $name $(<$(const $constant: $kind),+>)? {
            $($(#[doc = $doc])* $field_visibility $field: $type,)+
        }

        impl $(<$(const $constant: $kind),+>)? serde::Serialize for $name $(<$($constant),+>)? {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                use serde::ser::SerializeTuple;
                let mut array = serializer.serialize_tuple([$(stringify!($field)),+].len())?;
                $(array.serialize_element(&self.$field)?;)+
                array.end()
            }
        }
    };
}

pub(crate) use array_form;

#[cfg(test)]
mod tests {
    array_form! {
        #[derive(Debug, PartialEq, serde::Deserialize)]
        struct Pair {
            left: u8,
            right: Option<u8>,
        }
    }

    #[test]
    fn the_array_is_written_and_both_forms_are_read() {
        let pair = Pair {
            left: 7,
            right: None,
        };
        let array = rmp_serde::to_vec_named(&pair).unwrap();
        assert_eq!(array, [0x92, 7, 0xc0]);
        let named = rmp_serde::to_vec(&serde_json::json!({"left": 7})).unwrap();
        for stored in [array, named] {
            assert_eq!(rmp_serde::from_slice::<Pair>(&stored).unwrap(), pair);
        }
    }
}
