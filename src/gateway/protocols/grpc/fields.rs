//! Fields of an encoded protobuf message.
//!
//! A decoder would hide what matters here: it keeps the last of two values, cuts a number down to its
//! type, and gives zero for an absent one. So the wire format is walked, along the pointer only.

use prost::encoding::decode_varint;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, Value};

use crate::gateway::json::{Fields, Json, Pointer};
use crate::guard::Refusal;

const MONEY: &str = "google.type.Money";
const MALFORMED: &str = "the message is not well-formed protobuf";

pub struct Encoded<'a> {
    descriptor: &'a MessageDescriptor,
    bytes: &'a [u8],
    /// As a decoder reads it. Null if none can.
    decoded: Json,
}

#[derive(Clone, Copy)]
enum Wire<'a> {
    Varint(u64),
    Fixed64([u8; 8]),
    Fixed32([u8; 4]),
    Bytes(&'a [u8]),
}

/// Whether `pointer` leads through single messages to a number, a string, an enum or a `Money`.
pub fn check(mut message: MessageDescriptor, pointer: &Pointer) -> Result<(), String> {
    let mut steps = pointer.steps.iter().peekable();
    while let Some(step) = steps.next() {
        let field = field_named(&message, step)?;
        match (field.kind(), steps.peek()) {
            _ if field.is_list() || field.is_map() || field.is_group() => {
                return Err(format!("{step} is repeated, a map or a group"));
            }
            (Kind::Message(inner), Some(_)) => message = inner,
            (Kind::Message(inner), None) if inner.full_name() == MONEY => {}
            (Kind::Message(_) | Kind::Bytes | Kind::Bool, None) => {
                return Err(format!("{step} is no number or string"));
            }
            (_, Some(_)) => return Err(format!("{step} is no message")),
            (_, None) => {}
        }
    }
    Ok(())
}

impl<'a> Encoded<'a> {
    pub fn new(descriptor: &'a MessageDescriptor, bytes: &'a [u8]) -> Self {
        let decoded = DynamicMessage::decode(descriptor.clone(), bytes);
        Self {
            descriptor,
            bytes,
            decoded: decoded.as_ref().map(message_json).unwrap_or_default(),
        }
    }
}

impl Fields for Encoded<'_> {
    fn as_json(&self) -> &Json {
        &self.decoded
    }

    fn scalar(&self, pointer: &Pointer) -> Result<Option<String>, Refusal> {
        read(self.descriptor, self.bytes, &pointer.steps)
            .map_err(|fault| Refusal::invalid(format!("{pointer}: {fault}")))
    }
}

/// A field that the descriptors lack goes by its number, so that nothing in a message is left out.
fn message_json(message: &DynamicMessage) -> Json {
    let known = message
        .fields()
        .map(|(field, value)| (field.name().to_owned(), value_json(value, &field.kind())));
    let extensions = message.extensions().map(|(field, value)| {
        (
            field.full_name().to_owned(),
            value_json(value, &field.kind()),
        )
    });
    let unknown = message.unknown_fields().map(|field| {
        let mut bytes = Vec::new();
        field.encode(&mut bytes);
        (field.number().to_string(), Json::Text(hex::encode(bytes)))
    });
    Json::Object(known.chain(extensions).chain(unknown).collect())
}

fn value_json(value: &Value, kind: &Kind) -> Json {
    let number = |number: &dyn ToString| Json::Number(number.to_string());
    match value {
        Value::Bool(truth) => Json::Bool(*truth),
        Value::I32(it) => number(it),
        Value::I64(it) => number(it),
        Value::U32(it) => number(it),
        Value::U64(it) => number(it),
        Value::F32(it) => number(it),
        Value::F64(it) => number(it),
        Value::String(text) => Json::Text(text.clone()),
        Value::Bytes(bytes) => Json::Text(hex::encode(bytes)),
        Value::EnumNumber(it) => {
            let named = kind.as_enum().and_then(|known| known.get_value(*it));
            named.map_or(number(it), |named| Json::Text(named.name().to_owned()))
        }
        Value::Message(message) => message_json(message),
        Value::List(items) => Json::List(items.iter().map(|item| value_json(item, kind)).collect()),
        Value::Map(entries) => {
            let entry = kind
                .as_message()
                .map(|entry| entry.map_entry_value_field().kind());
            let member = |(key, value): (&MapKey, &Value)| {
                let key = value_json(&key.clone().into(), &Kind::String);
                let name = key.text().map_or_else(|| key.to_string(), str::to_owned);
                (name, value_json(value, entry.as_ref().unwrap_or(kind)))
            };
            Json::Object(entries.iter().map(member).collect())
        }
    }
}

fn read(
    message: &MessageDescriptor,
    bytes: &[u8],
    steps: &[String],
) -> Result<Option<String>, String> {
    let Some((step, rest)) = steps.split_first() else {
        return money(message, bytes).map(Some);
    };
    let field = field_named(message, step)?;
    let Some(wire) = only_value(&field, bytes)? else {
        return Ok(None);
    };
    let text = match (field.kind(), wire) {
        (Kind::Message(inner), Wire::Bytes(bytes)) => return read(&inner, bytes, rest),
        (Kind::String, Wire::Bytes(bytes)) => str::from_utf8(bytes).ok().map(str::to_owned),
        (Kind::Uint64, Wire::Varint(n)) => Some(n.to_string()),
        (Kind::Int64, Wire::Varint(n)) => Some(n.cast_signed().to_string()),
        (Kind::Uint32, Wire::Varint(n)) => u32::try_from(n).ok().map(|n| n.to_string()),
        (Kind::Int32, Wire::Varint(n)) => {
            i32::try_from(n.cast_signed()).ok().map(|n| n.to_string())
        }
        (Kind::Sint64, Wire::Varint(n)) => Some(zigzag(n).to_string()),
        (Kind::Sint32, Wire::Varint(n)) => u32::try_from(n).ok().map(|_| zigzag(n).to_string()),
        (Kind::Enum(known), Wire::Varint(n)) => i32::try_from(n)
            .ok()
            .and_then(|n| known.get_value(n))
            .map(|value| value.name().to_owned()),
        (Kind::Fixed64, Wire::Fixed64(bytes)) => Some(u64::from_le_bytes(bytes).to_string()),
        (Kind::Sfixed64, Wire::Fixed64(bytes)) => Some(i64::from_le_bytes(bytes).to_string()),
        (Kind::Double, Wire::Fixed64(bytes)) => Some(f64::from_le_bytes(bytes).to_string()),
        (Kind::Fixed32, Wire::Fixed32(bytes)) => Some(u32::from_le_bytes(bytes).to_string()),
        (Kind::Sfixed32, Wire::Fixed32(bytes)) => Some(i32::from_le_bytes(bytes).to_string()),
        (Kind::Float, Wire::Fixed32(bytes)) => Some(f32::from_le_bytes(bytes).to_string()),
        _ => None,
    };
    text.map(Some)
        .ok_or_else(|| format!("{step} does not hold a value of its type"))
}

/// `units` and `nanos` as one decimal. Either is absent when it is zero.
fn money(message: &MessageDescriptor, bytes: &[u8]) -> Result<String, String> {
    let part = |name: &str| {
        let digits = read(message, bytes, &[name.to_owned()])?;
        digits
            .map_or(Ok(0), |digits| digits.parse::<u64>())
            .map_err(|_| "the amount is negative".to_owned())
    };
    match (part("units")?, part("nanos")?) {
        (units, nanos @ ..1_000_000_000) => Ok(format!("{units}.{nanos:09}")),
        _ => Err("nanos must be below one billion".into()),
    }
}

/// The field's one value. Another member of its `oneof` would replace it, so that counts as a second.
fn only_value<'a>(
    field: &FieldDescriptor,
    mut bytes: &'a [u8],
) -> Result<Option<Wire<'a>>, String> {
    let rivals: Vec<_> = field
        .containing_oneof()
        .map(|oneof| oneof.fields().map(|rival| rival.number()).collect())
        .unwrap_or_default();
    let (mut found, mut seen) = (None, 0);
    while !bytes.is_empty() {
        let (number, wire) = next_field(&mut bytes).ok_or(MALFORMED)?;
        seen += usize::from(number == field.number() || rivals.contains(&number));
        if number == field.number() {
            found = Some(wire);
        }
    }
    if seen > 1 {
        Err(format!("{} is given twice", field.name()))
    } else {
        Ok(found)
    }
}

fn next_field<'a>(bytes: &mut &'a [u8]) -> Option<(u32, Wire<'a>)> {
    // Some decoders cut a tag or a length down to 32 bits, and would find another field there.
    let tag = u32::try_from(decode_varint(bytes).ok()?).ok()?;
    let wire = match tag & 7 {
        0 => Wire::Varint(decode_varint(bytes).ok()?),
        1 => Wire::Fixed64(bytes.split_off(..8)?.try_into().ok()?),
        2 => {
            let length = usize::try_from(decode_varint(bytes).ok()?).ok()?;
            Wire::Bytes(bytes.split_off(..length)?)
        }
        5 => Wire::Fixed32(bytes.split_off(..4)?.try_into().ok()?),
        _ => return None,
    };
    Some((tag >> 3, wire)).filter(|(number, _)| *number > 0)
}

fn field_named(message: &MessageDescriptor, name: &str) -> Result<FieldDescriptor, String> {
    let field = message
        .get_field_by_name(name)
        .or_else(|| message.get_field_by_json_name(name));
    field.ok_or_else(|| format!("{} has no field {name}", message.full_name()))
}

fn zigzag(n: u64) -> i64 {
    (n >> 1).cast_signed() ^ -(n & 1).cast_signed()
}
