//! ISUP messages as the tester writes and reads them.

use sigrelay_wire::isup::TYPES;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Isup {
    pub(super) kind: u8,
    pub(super) fixed: Vec<u8>,
    variable: Option<Vec<u8>>,
    /// `None` for a type that has none.
    pub(super) options: Option<Vec<(u8, Vec<u8>)>>,
}

/// The two octets that come before the digits, of which the first gets its odd bit; and the digits.
pub(super) fn number([nature, plan]: [u8; 2], digits: &str) -> Vec<u8> {
    let values = Vec::from_iter(digits.chars().filter_map(|digit| digit.to_digit(16)));
    let octets = values.chunks(2).map(|pair| (pair[0] | pair.get(1).unwrap_or(&0) << 4) as u8);
    [nature | (values.len() as u8) << 7, plan].into_iter().chain(octets).collect()
}

/// The type, the circuit, and the octets.
pub(super) fn describe(octets: &[u8]) -> Vec<String> {
    let [low, high, kind, ref rest @ ..] = *octets else { return vec!["malformed".into()] };
    let name = TYPES
        .iter()
        .find(|(code, _)| *code == kind)
        .map_or(kind.to_string(), |(_, name)| name.to_uppercase());
    vec![
        format!("{name}, circuit {}", u16::from_le_bytes([low, high])),
        rest.iter().map(|octet| format!("{octet:02x}")).collect(),
    ]
}

impl Isup {
    /// Of a type that has no optional part.
    pub(super) fn closed(name: &str, fixed: &[u8], variable: Option<&[u8]>) -> Self {
        let kind = sigrelay_wire::code_named(TYPES, name).unwrap_or_default();
        Self { kind, fixed: fixed.into(), variable: variable.map(Vec::from), options: None }
    }

    pub(super) fn open(name: &str, fixed: &[u8], variable: Option<&[u8]>) -> Self {
        Self { options: Some(Vec::new()), ..Self::closed(name, fixed, variable) }
    }

    #[must_use]
    pub(super) fn with(mut self, name: u8, value: &[u8]) -> Self {
        self.options.get_or_insert_default().push((name, value.into()));
        self
    }

    #[must_use]
    pub(super) fn without(mut self, names: &[u8]) -> Self {
        self.options.iter_mut().for_each(|all| all.retain(|(name, _)| !names.contains(name)));
        self
    }

    pub(super) fn variable(&self) -> &[u8] {
        self.variable.as_deref().unwrap_or_default()
    }

    pub(super) fn octets(&self, circuit: u16) -> Vec<u8> {
        let counted = |value: &[u8]| [&[value.len() as u8], value].concat();
        let variable = self.variable.as_deref().map(counted).unwrap_or_default();
        let each = self
            .options
            .iter()
            .flatten()
            .flat_map(|(name, value)| [vec![*name], counted(value)].concat());
        let mut optional = Vec::from_iter(each);
        let to_optional = if optional.is_empty() { 0 } else { 1 + variable.len() as u8 };
        optional.extend((to_optional > 0).then_some(0));
        let pointers = [
            self.variable.as_ref().map(|_| 1 + u8::from(self.options.is_some())),
            self.options.as_ref().map(|_| to_optional),
        ];
        let pointers = Vec::from_iter(pointers.into_iter().flatten());
        [&circuit.to_le_bytes()[..], &[self.kind], &self.fixed, &pointers, &variable, &optional]
            .concat()
    }

    /// Reads a message of this one's type and circuit, which must have no octet to spare. Its
    /// optional parameters are sorted.
    pub(super) fn read_alike(&self, circuit: u16, octets: &[u8]) -> Option<Self> {
        let (fixed, rest) =
            octets.strip_prefix(&self.octets(circuit)[..3])?.split_at_checked(self.fixed.len())?;
        let counted =
            |at: usize| Some(rest.get(at + 1..=at + usize::from(*rest.get(at)?))?.to_vec());
        let mut new = Self {
            fixed: fixed.into(),
            variable: None,
            options: self.options.as_ref().map(|_| Vec::new()),
            ..*self
        };
        if self.variable.is_some() {
            new.variable = Some(counted((*rest.first()?).into())?);
        }
        let pointer = self.variable.iter().len();
        if self.options.is_some() {
            let mut at = pointer + usize::from(*rest.get(pointer)?);
            while let name @ 1.. = *rest.get(at)? {
                let value = counted(at + 1)?;
                (new, at) = (new.with(name, &value), at + 2 + value.len());
            }
        }
        (new.octets(circuit).len() == octets.len()).then(|| new.sorted())
    }

    #[must_use]
    pub(super) fn sorted(mut self) -> Self {
        self.options.iter_mut().for_each(|all| all.sort());
        self
    }
}
