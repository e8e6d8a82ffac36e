//! The checkpoint's format, and what every stored format shares: a version, and a write that cannot
//! leave half a file.

pub(crate) mod checkpoint;
mod file;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

pub(crate) use file::{replaceable, write_whole};

/// Serializes as `N`, and refuses to deserialize from anything else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Version<const N: u32>;

impl<const N: u32> Serialize for Version<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(N)
    }
}

impl<'de, const N: u32> Deserialize<'de> for Version<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u32::deserialize(deserializer)? {
            version if version == N => Ok(Self),
            version => Err(D::Error::custom(format!(
                "the format has version {version}, and this release reads version {N}: upgrade burn-ncg"
            ))),
        }
    }
}

/// JSON writes a number that is not finite as `null`; this reads it back as NaN.
pub(crate) fn nan_if_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or(f64::NAN))
}
