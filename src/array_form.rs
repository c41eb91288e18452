//! A macro for structs that are stored as arrays, without their field names.

/// Defines a struct that serialises as an array of its fields, which is a third of the size of a
/// map and several times faster to read. Use it for the small values inside the records that every
/// request loads. The derived `Deserialize` reads both the array and the map form.
///
/// The fields and their order become part of the stored format and cannot change. Add new state to
/// the enclosing record instead.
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
