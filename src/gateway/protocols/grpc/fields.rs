//! Reads fields from an encoded protobuf message.
//!
//! An ordinary decoder hides ambiguities: it keeps the last of two values, truncates a number to
//! its type, and returns zero for an absent field. So this module reads the wire format directly,
//! along the pointer's path only.

use prost::encoding::decode_varint;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, Value};

use crate::gateway::json::{FieldSource, JsonPointer, LosslessJson};
use crate::guard::Refusal;

const MONEY: &str = "google.type.Money";
const MALFORMED: &str = "the message is not well-formed protobuf";

pub struct EncodedMessage<'a> {
    descriptor: &'a MessageDescriptor,
    bytes: &'a [u8],
    /// The message as an ordinary decoder reads it. Null if it cannot be decoded.
    decoded: LosslessJson,
}

#[derive(Clone, Copy)]
enum WireValue<'a> {
    Varint(u64),
    Fixed64([u8; 8]),
    Fixed32([u8; 4]),
    Bytes(&'a [u8]),
}

/// Checks that `pointer` leads through singular message fields to a number, string, enum or
/// `Money`.
pub fn check_pointer(mut message: MessageDescriptor, pointer: &JsonPointer) -> Result<(), String> {
    let mut steps = pointer.steps.iter().peekable();
    while let Some(step) = steps.next() {
        let field = find_field(&message, step)?;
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

impl<'a> EncodedMessage<'a> {
    pub fn new(descriptor: &'a MessageDescriptor, bytes: &'a [u8]) -> Self {
        let decoded = DynamicMessage::decode(descriptor.clone(), bytes);
        Self {
            descriptor,
            bytes,
            decoded: decoded.as_ref().map(message_to_json).unwrap_or_default(),
        }
    }
}

impl FieldSource for EncodedMessage<'_> {
    fn as_json(&self) -> &LosslessJson {
        &self.decoded
    }

    fn scalar_at(&self, pointer: &JsonPointer) -> Result<Option<String>, Refusal> {
        read_scalar(self.descriptor, self.bytes, &pointer.steps)
            .map_err(|fault| Refusal::invalid(format!("{pointer}: {fault}")))
    }
}

/// An unknown field is named by its number, so that no part of the message is left out.
fn message_to_json(message: &DynamicMessage) -> LosslessJson {
    let known = message
        .fields()
        .map(|(field, value)| (field.name().to_owned(), value_to_json(value, &field.kind())));
    let extensions = message.extensions().map(|(field, value)| {
        (
            field.full_name().to_owned(),
            value_to_json(value, &field.kind()),
        )
    });
    let unknown = message.unknown_fields().map(|field| {
        let mut bytes = Vec::new();
        field.encode(&mut bytes);
        (
            field.number().to_string(),
            LosslessJson::Text(hex::encode(bytes)),
        )
    });
    LosslessJson::Object(known.chain(extensions).chain(unknown).collect())
}

fn value_to_json(value: &Value, kind: &Kind) -> LosslessJson {
    let number = |number: &dyn ToString| LosslessJson::Number(number.to_string());
    match value {
        Value::Bool(flag) => LosslessJson::Bool(*flag),
        Value::I32(it) => number(it),
        Value::I64(it) => number(it),
        Value::U32(it) => number(it),
        Value::U64(it) => number(it),
        Value::F32(it) => number(it),
        Value::F64(it) => number(it),
        Value::String(text) => LosslessJson::Text(text.clone()),
        Value::Bytes(bytes) => LosslessJson::Text(hex::encode(bytes)),
        Value::EnumNumber(it) => {
            let named = kind.as_enum().and_then(|known| known.get_value(*it));
            named.map_or(number(it), |named| {
                LosslessJson::Text(named.name().to_owned())
            })
        }
        Value::Message(message) => message_to_json(message),
        Value::List(items) => {
            LosslessJson::List(items.iter().map(|item| value_to_json(item, kind)).collect())
        }
        Value::Map(entries) => {
            let entry = kind
                .as_message()
                .map(|entry| entry.map_entry_value_field().kind());
            let member = |(key, value): (&MapKey, &Value)| {
                let key = value_to_json(&key.clone().into(), &Kind::String);
                let name = key.as_text().map_or_else(|| key.to_string(), str::to_owned);
                (name, value_to_json(value, entry.as_ref().unwrap_or(kind)))
            };
            LosslessJson::Object(entries.iter().map(member).collect())
        }
    }
}

fn read_scalar(
    message: &MessageDescriptor,
    bytes: &[u8],
    steps: &[String],
) -> Result<Option<String>, String> {
    let Some((step, rest)) = steps.split_first() else {
        return read_money(message, bytes).map(Some);
    };
    let field = find_field(message, step)?;
    let Some(wire) = find_single_value(&field, bytes)? else {
        return Ok(None);
    };
    let text = match (field.kind(), wire) {
        (Kind::Message(inner), WireValue::Bytes(bytes)) => return read_scalar(&inner, bytes, rest),
        (Kind::String, WireValue::Bytes(bytes)) => str::from_utf8(bytes).ok().map(str::to_owned),
        (Kind::Uint64, WireValue::Varint(n)) => Some(n.to_string()),
        (Kind::Int64, WireValue::Varint(n)) => Some(n.cast_signed().to_string()),
        (Kind::Uint32, WireValue::Varint(n)) => u32::try_from(n).ok().map(|n| n.to_string()),
        (Kind::Int32, WireValue::Varint(n)) => {
            i32::try_from(n.cast_signed()).ok().map(|n| n.to_string())
        }
        (Kind::Sint64, WireValue::Varint(n)) => Some(decode_zigzag(n).to_string()),
        (Kind::Sint32, WireValue::Varint(n)) => {
            u32::try_from(n).ok().map(|_| decode_zigzag(n).to_string())
        }
        (Kind::Enum(known), WireValue::Varint(n)) => i32::try_from(n)
            .ok()
            .and_then(|n| known.get_value(n))
            .map(|value| value.name().to_owned()),
        (Kind::Fixed64, WireValue::Fixed64(bytes)) => Some(u64::from_le_bytes(bytes).to_string()),
        (Kind::Sfixed64, WireValue::Fixed64(bytes)) => Some(i64::from_le_bytes(bytes).to_string()),
        (Kind::Double, WireValue::Fixed64(bytes)) => Some(f64::from_le_bytes(bytes).to_string()),
        (Kind::Fixed32, WireValue::Fixed32(bytes)) => Some(u32::from_le_bytes(bytes).to_string()),
        (Kind::Sfixed32, WireValue::Fixed32(bytes)) => Some(i32::from_le_bytes(bytes).to_string()),
        (Kind::Float, WireValue::Fixed32(bytes)) => Some(f32::from_le_bytes(bytes).to_string()),
        _ => None,
    };
    text.map(Some)
        .ok_or_else(|| format!("{step} does not hold a value of its type"))
}

/// Reads a `Money`'s `units` and `nanos` as one decimal. Each is absent when it is zero.
fn read_money(message: &MessageDescriptor, bytes: &[u8]) -> Result<String, String> {
    let part = |name: &str| {
        let digits = read_scalar(message, bytes, &[name.to_owned()])?;
        digits
            .map_or(Ok(0), |digits| digits.parse::<u64>())
            .map_err(|_| "the amount is negative".to_owned())
    };
    match (part("units")?, part("nanos")?) {
        (units, nanos @ ..1_000_000_000) => Ok(format!("{units}.{nanos:09}")),
        _ => Err("nanos must be below one billion".into()),
    }
}

/// Finds the field's value, and fails if it occurs twice. Another member of the same `oneof` would
/// replace the value, so it counts as a second occurrence.
fn find_single_value<'a>(
    field: &FieldDescriptor,
    mut bytes: &'a [u8],
) -> Result<Option<WireValue<'a>>, String> {
    let oneof_numbers: Vec<_> = field
        .containing_oneof()
        .map(|oneof| oneof.fields().map(|member| member.number()).collect())
        .unwrap_or_default();
    let (mut found, mut seen) = (None, 0);
    while !bytes.is_empty() {
        let (number, wire) = next_field(&mut bytes).ok_or(MALFORMED)?;
        seen += usize::from(number == field.number() || oneof_numbers.contains(&number));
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

fn next_field<'a>(bytes: &mut &'a [u8]) -> Option<(u32, WireValue<'a>)> {
    // Some decoders truncate a tag or length to 32 bits, and would then read a different field.
    let tag = u32::try_from(decode_varint(bytes).ok()?).ok()?;
    let wire = match tag & 7 {
        0 => WireValue::Varint(decode_varint(bytes).ok()?),
        1 => WireValue::Fixed64(bytes.split_off(..8)?.try_into().ok()?),
        2 => {
            let length = usize::try_from(decode_varint(bytes).ok()?).ok()?;
            WireValue::Bytes(bytes.split_off(..length)?)
        }
        5 => WireValue::Fixed32(bytes.split_off(..4)?.try_into().ok()?),
        _ => return None,
    };
    Some((tag >> 3, wire)).filter(|(number, _)| *number > 0)
}

fn find_field(message: &MessageDescriptor, name: &str) -> Result<FieldDescriptor, String> {
    let field = message
        .get_field_by_name(name)
        .or_else(|| message.get_field_by_json_name(name));
    field.ok_or_else(|| format!("{} has no field {name}", message.full_name()))
}

fn decode_zigzag(n: u64) -> i64 {
    (n >> 1).cast_signed() ^ -(n & 1).cast_signed()
}
