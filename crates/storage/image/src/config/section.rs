//! A YAML mapping of known keys, which warns of the others by their line.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_saphyr::Spanned;

use super::trust::Unknown;

/// Shed keeps its keys under the name of its backend. This host's comes first.
const BACKENDS: [&str; 2] = if cfg!(target_os = "macos") { ["vz", "firecracker"] } else { ["firecracker", "vz"] };

/// Implemented by [`keys`].
pub trait Keys: Default {
    /// Reads the value of `key`, and says whether it has one. `None` if there is no such key.
    fn read<'de, A: MapAccess<'de>>(&mut self, key: &str, map: &mut A) -> Result<Option<bool>, A::Error>;
    /// Takes from `fallback` what `self` leaves out.
    fn or(self, fallback: Self) -> Self;
}

/// Declares a struct with an optional field for each key.
macro_rules! keys {
    ($(#[$doc:meta])* $name:ident { $($key:ident $(or $former:ident)?: $kind:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct $name {
            $(pub $key: Option<$kind>,)*
        }

        impl section::Keys for $name {
            fn read<'de, A: serde::de::MapAccess<'de>>(
                &mut self,
                key: &str,
                map: &mut A,
            ) -> Result<Option<bool>, A::Error> {
                match key {
                    $(
                        stringify!($key) => {
                            self.$key = map.next_value::<Option<$kind>>()?.or(self.$key.take());
                            Ok(Some(self.$key.is_some()))
                        }
                        $(stringify!($former) => {
                            self.$key = self.$key.take().or(map.next_value()?);
                            Ok(Some(self.$key.is_some()))
                        })?
                    )*
                    _ => Ok(None),
                }
            }

            fn or(self, fallback: Self) -> Self {
                Self { $($key: self.$key.or(fallback.$key),)* }
            }
        }
    };
}
pub(super) use keys;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Section<T> {
    pub keys: T,
    /// Each with its line.
    pub warnings: Vec<(u64, String)>,
    backends: [Option<Box<Self>>; 2],
}

impl<T: Keys> Section<T> {
    /// The keys of the top, and of every backend.
    pub fn all(&self) -> Vec<&T> {
        [&self.keys].into_iter().chain(self.backends.iter().flatten().flat_map(|backend| backend.all())).collect()
    }

    /// This host's backend overrides the top. The other counts only if it stands alone, and yields to the top.
    pub fn flatten(mut self) -> (T, Vec<(u64, String)>) {
        let [own, other] = self.backends.map(|backend| {
            let (keys, warnings) = backend?.flatten();
            self.warnings.extend(warnings);
            Some(keys)
        });
        match own {
            Some(own) => (own.or(self.keys), self.warnings),
            None => (self.keys.or(other.unwrap_or_default()), self.warnings),
        }
    }
}

impl<'de, T: Keys> Deserialize<'de> for Section<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(SectionVisitor(PhantomData))
    }
}

struct SectionVisitor<T>(PhantomData<T>);

impl<'de, T: Keys> Visitor<'de> for SectionVisitor<T> {
    type Value = Section<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lines of `key: value`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Section<T>, A::Error> {
        let mut section = Section::<T>::default();
        while let Some(Spanned { value: key, referenced, .. }) = map.next_key::<Spanned<String>>()? {
            if let Some(backend) = BACKENDS.iter().position(|backend| *backend == key) {
                section.backends[backend] = map.next_value()?;
                continue;
            }
            let line = referenced.line();
            match section.keys.read(&key, &mut map)? {
                Some(false) if key == "trust" => {
                    let advice = "indent its rules below it, or remove it";
                    return Err(A::Error::custom(format!("trust on line {line} has no rule; {advice}")));
                }
                Some(_) => {}
                None if map.next_value::<Unknown>()?.may_be_policy(&key) => {
                    let advice = "rules count only indented below a top-level `trust:` or `indexers:`";
                    return Err(A::Error::custom(format!(
                        "unknown key {key:?} on line {line} looks like trust; {advice}"
                    )));
                }
                None => section.warnings.push((line, format!("unknown key {key:?} is ignored"))),
            }
        }
        Ok(section)
    }
}
