//! The message to be explained, made from flags or read from hexadecimal.

use anyhow::{Context, anyhow, ensure};
use schemars::JsonSchema;
use serde::Deserialize;
use sigrelay_tables::{Linkset, Network};
use sigrelay_wire::map::Operation;
use sigrelay_wire::mtp3::{Label, Si, Sls, Variant};
use sigrelay_wire::sccp::{Form, Nature, Party, RouteOn, Service, Ssn, Title, Unitdata};
use sigrelay_wire::{ber, m3ua, tcap};

#[derive(clap::Args, Deserialize, JsonSchema)]
pub(super) struct Flags {
    /// A whole message in hexadecimal: M3UA DATA, or an MSU from its service information octet
    #[arg(long, value_name = "HEX", conflicts_with_all = ["opc", "dpc", "si", "sls", "data", "Addresses"])]
    hex: Option<String>,
    /// The origin [default: the linkset's adjacent point]
    #[arg(long, value_name = "POINT CODE")]
    opc: Option<String>,
    /// The destination [default: this node]
    #[arg(long, value_name = "POINT CODE")]
    dpc: Option<String>,
    /// The user part, by name or number [default: sccp with an address or data, else isup]
    #[arg(long, value_parser = |text: &str| service(text).map(|_| text.to_owned()), conflicts_with = "Addresses")]
    si: Option<String>,
    /// The signalling link selection
    #[arg(long, default_value_t = 0)]
    #[serde(default)]
    sls: u8,
    /// What follows the routing label, in hexadecimal
    #[arg(long, value_name = "HEX", conflicts_with = "Addresses")]
    data: Option<String>,
    #[command(flatten)]
    #[serde(flatten)]
    addresses: Addresses,
}

#[derive(clap::Args, Deserialize, JsonSchema)]
#[command(next_help_heading = "A UDT")]
struct Addresses {
    /// The called global title; without one, the message is routed on its SSN
    #[arg(long, value_name = "DIGITS")]
    called: Option<String>,
    /// The called subsystem
    #[arg(long, value_name = "SSN")]
    called_ssn: Option<u8>,
    /// The calling global title, an international E.164 number
    #[arg(long, value_name = "DIGITS")]
    calling: Option<String>,
    /// The calling subsystem [default: 8]
    #[arg(long, value_name = "SSN")]
    calling_ssn: Option<u8>,
    /// The called global title's format [default: 4, or 2 in an ANSI network]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=4))]
    gti: Option<u8>,
    /// Its translation type [default: 0]
    #[arg(long)]
    tt: Option<u8>,
    /// Its numbering plan [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..16))]
    np: Option<u8>,
    /// Its nature of address [default: 4]
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..128))]
    nai: Option<u8>,
    /// The MAP operation that it invokes, by name or number [default: none]
    #[arg(long, value_parser = |text: &str| operation(text).map(|_| text.to_owned()))]
    operation: Option<String>,
}

fn service(text: &str) -> Result<Si, String> {
    let named =
        Si::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, si)| si);
    let known =
        || format!("use 0 to 15, or one of: {}", Si::NAMES.map(|(name, _)| name).join(", "));
    named.or_else(|| text.parse().ok().filter(|&number| number < 16).map(Si)).ok_or_else(known)
}

fn operation(text: &str) -> Result<Operation, &'static str> {
    text.parse()
        .ok()
        .map(Operation)
        .or_else(|| Operation::named(text))
        .ok_or("no MAP operation has this name")
}

/// Takes what Wireshark and `xxd -p` give, with or without separators.
fn octets(text: &str) -> anyhow::Result<Vec<u8>> {
    let text = text.replace("0x", "");
    let symbols = text.chars().filter(|symbol| !symbol.is_whitespace() && !":,-".contains(*symbol));
    let digits = symbols.map(|symbol| {
        symbol.to_digit(16).with_context(|| format!("{symbol:?} is not a hexadecimal digit"))
    });
    let digits = digits.collect::<Result<Vec<_>, _>>()?;
    ensure!(digits.len() % 2 == 0, "there is an odd count of hexadecimal digits");
    Ok(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect())
}

fn party(digits: Option<&str>, nature: Nature, ssn: Option<u8>) -> anyhow::Result<Party> {
    let title = digits.map(|text| {
        Title::new(nature, text.trim_start_matches('+'))
            .with_context(|| format!("{text:?} is not the digits of a global title"))
    });
    let route_on = if digits.is_some() { RouteOn::GlobalTitle } else { RouteOn::Ssn };
    Ok(Party { route_on, title: title.transpose()?, ssn: ssn.map(Ssn), ..Party::default() })
}

impl Addresses {
    fn unitdata(&self, variant: Variant) -> anyhow::Result<Option<Vec<u8>>> {
        if self.called.is_none() && self.called_ssn.is_none() {
            let is_bare = self.calling.is_none()
                && self.operation.is_none()
                && [self.calling_ssn, self.gti, self.tt, self.np, self.nai] == [None; 5];
            ensure!(
                is_bare,
                "the message has no called address\n  help: give --called or --called-ssn"
            );
            return Ok(None);
        }
        let usual = if variant == Variant::Ansi {
            Nature { gti: 2, tt: 0, np: 1, nai: 0 }
        } else {
            Nature::E164
        };
        let nature = Nature {
            gti: self.gti.unwrap_or(usual.gti),
            tt: self.tt.unwrap_or(usual.tt),
            np: self.np.unwrap_or(usual.np),
            nai: self.nai.unwrap_or(usual.nai),
        };
        ensure!(
            (1..=4).contains(&nature.gti) && nature.np < 16 && nature.nai < 128,
            "the GTI is 1 to 4, the NP below 16, and the NAI below 128"
        );
        let called = party(self.called.as_deref(), nature, self.called_ssn)?;
        let calling = party(self.calling.as_deref(), usual, self.calling_ssn.or(Some(8)))?;
        let operation =
            self.operation.as_deref().map(operation).transpose().map_err(anyhow::Error::msg)?;
        let invoke = operation.map(|Operation(code)| {
            let code = ber::encode(2, &[&[0][..usize::from(code > 127)], &[code]]);
            ber::encode(tcap::COMPONENTS, &[&ber::encode(tcap::INVOKE, &[&[2, 1, 1], &code])])
        });
        let data = &ber::encode(
            tcap::BEGIN,
            &[&ber::encode(tcap::ORIGINATING_ID, &[&[1]]), &invoke.unwrap_or_default()],
        );
        let [mut one, mut other] = Default::default();
        let (called, calling) = (called.view(variant, &mut one), calling.view(variant, &mut other));
        let message = Unitdata {
            form: Form::Plain,
            service: Service::Class(0x80),
            hops: 0,
            called,
            calling,
            data,
            options: &[],
        };
        message.to_vec().context("the addresses are too long for a UDT").map(Some)
    }
}

impl Flags {
    pub(super) fn message(
        &self,
        network: &Network,
        from: &Linkset,
    ) -> anyhow::Result<(Label, Vec<u8>)> {
        let variant = network.variant;
        if let Some(text) = &self.hex {
            let bytes = octets(text).context("--hex")?;
            let msu = match bytes[..] {
                [1, 0, 1, 1, 0, 0, ..] => {
                    m3ua::Data::parse(&bytes)
                        .map_err(|code| {
                            anyhow!("--hex: the M3UA message cannot be decoded: {code:?}")
                        })?
                        .msu
                }
                _ => variant.parse(&bytes).map_err(|why| anyhow!("--hex: {why}"))?,
            };
            return Ok((msu.label, msu.data.to_vec()));
        }
        let code = |flag, text: &Option<String>, usual| match text {
            Some(text) => variant.point_code(text).map_err(|form| anyhow!("{flag} {text}: {form}")),
            None => Ok(usual),
        };
        let data = self
            .data
            .as_deref()
            .map(octets)
            .transpose()
            .context("--data")?
            .or(self.addresses.unitdata(variant)?);
        ensure!(
            data.is_some() || self.dpc.is_some(),
            "there is no message to explain\n  help: give --called, --dpc or --hex"
        );
        let label = Label {
            opc: code("--opc", &self.opc, from.adjacent)?,
            dpc: code("--dpc", &self.dpc, from.local)?,
            si: self
                .si
                .as_deref()
                .map(service)
                .transpose()
                .map_err(anyhow::Error::msg)?
                .unwrap_or(if data.is_some() { Si::SCCP } else { Si::ISUP }),
            ni: network.indicator,
            priority: 0,
            sls: Sls(self.sls),
        };
        // For ISUP, a release complete on circuit 1.
        Ok((label, data.unwrap_or_else(|| vec![1, 0, 0x10, 0])))
    }
}
