//! Roaming and SMS dialogues at the interconnect of examples/firewall.toml, and attacks on it.
//!
//! TCAP is written as a tree: `30{…}` is constructed, `04[…]` is an octet string, and `02(…)` is any
//! other primitive. A `+` marks where a sequence may be extended. Each can be encoded in any way that BER allows.

use fastrand::Rng;

pub const HLR: &str = "99930000001";
pub const VLR: &str = "99930000002";
pub const SMSC: &str = "99930000003";
/// Nodes of the three partners, and of a network that is none.
pub const NORTH: &str = "99910000002";
pub const BORDER: &str = "99920000002";
pub const FAR: &str = "99950000002";
pub const STRANGER: &str = "99971000002";
/// Two of our subscribers, and a visitor from the north.
pub const ROAMER: &str = "001010000000001";
pub const AT_HOME: &str = "001010000000002";
pub const VISITOR: &str = "999010000000007";
pub const ROAMER_NUMBER: &str = "99935550001";
pub const HOME_NUMBER: &str = "99935550002";

pub fn octets(text: &str) -> Vec<u8> {
    let digits = Vec::from_iter(text.chars().filter_map(|symbol| symbol.to_digit(16)));
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

pub fn tbcd(digits: &str) -> String {
    let padded = Vec::from_iter(digits.chars().chain("f".chars()));
    padded.chunks_exact(2).flat_map(|pair| [pair[1], pair[0]]).collect()
}

pub fn number(digits: &str) -> String {
    format!("91{}", tbcd(digits))
}

fn element(tag: &[u8], contents: &[u8], random: &mut Option<&mut Rng>) -> Vec<u8> {
    let [high, low] = (contents.len() as u16).to_be_bytes();
    let length = match random.as_mut().map_or(0, |random| random.u8(..6)) {
        1 if tag[0] & 0x20 != 0 => return [tag, &[0x80], contents, &[0, 0]].concat(),
        2 => vec![0x82, high, low],
        _ if high > 0 => vec![0x82, high, low],
        style if style == 3 || low > 127 => vec![0x81, low],
        _ => vec![low],
    };
    [tag, &length, contents].concat()
}

fn string(tag: &[u8], value: &[u8], random: &mut Option<&mut Rng>) -> Vec<u8> {
    let Some(cut) = random
        .as_mut()
        .and_then(|random| (random.u8(..5) == 0).then(|| random.usize(..=value.len())))
    else {
        return element(tag, value, random);
    };
    let pieces = [&value[..cut], &value[cut..]].map(|piece| string(&[4], piece, random)).concat();
    element(&[&[tag[0] | 0x20], &tag[1..]].concat(), &pieces, random)
}

fn elements(text: &mut &str, random: &mut Option<&mut Rng>) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(at) = text.find(['{', '[', '(', '}']) {
        let (tag, bracket) = (octets(&text[..at]), text.as_bytes()[at]);
        *text = &text[at + 1..];
        out.extend(match bracket {
            b'}' => break,
            b'{' => element(&tag, &elements(text, random), random),
            _ => {
                let (value, rest) = text.split_once([']', ')']).unwrap();
                *text = rest;
                if bracket == b'[' {
                    string(&tag, &octets(value), random)
                } else {
                    element(&tag, &octets(value), random)
                }
            }
        });
    }
    out
}

/// In the shortest form, or with `random` in any.
pub fn ber(mut text: &str, mut random: Option<&mut Rng>) -> Vec<u8> {
    elements(&mut text, &mut random)
}

fn external(syntax: &str, value: &str) -> String {
    format!("28{{ 06({syntax}) a0{{ {value} }} }}")
}

/// A context is MAP's family and version, or a whole name.
fn name(context: &str) -> String {
    format!("80(0780) a1{{ 06({}{context}) }}", if context.len() == 4 { "0400000100" } else { "" })
}

fn components(all: &str) -> String {
    if all.is_empty() { String::new() } else { format!("6c{{ {all} }}") }
}

/// With no context it is of version 1. `references` are those of MAP-OPEN.
pub fn begin_for(id: u32, context: &str, references: &str, all: &str) -> String {
    let open = if references.is_empty() {
        String::new()
    } else {
        format!("be{{ {} }}", external("04000001010101", &format!("a0{{ {references} }}")))
    };
    let request = format!(
        "6b{{ {} }}",
        external("00118605010101", &format!("60{{ {} {open} }}", name(context)))
    );
    format!(
        "62{{ 48[{id:08x}] {} {} }}",
        if context.is_empty() { "" } else { &request },
        components(all)
    )
}

pub fn begin(id: u32, context: &str, all: &str) -> String {
    begin_for(id, context, "", all)
}

pub fn onward(id: u32, all: &str) -> String {
    format!("65{{ 48[77] 49[{id:08x}] {} }}", components(all))
}

pub fn end(id: u32, context: &str, all: &str) -> String {
    let response = external(
        "00118605010101",
        &format!("61{{ {} a2{{ 02(00) }} a3{{ a1{{ 02(00) }} }} }}", name(context)),
    );
    format!(
        "64{{ 49[{id:08x}] {} {} }}",
        if context.is_empty() { String::new() } else { format!("6b{{ {response} }}") },
        components(all)
    )
}

pub fn invoke(operation: u8, argument: &str) -> String {
    let argument = argument.strip_suffix('}').map_or(argument.into(), |open| format!("{open}+ }}"));
    format!("a1{{ 02(01) 02({operation:02x}) {argument} }}")
}

pub fn result(operation: u8, value: &str) -> String {
    format!("a2{{ 02(01) 30{{ 02({operation:02x}) {value} }} }}")
}

pub const BARE_RESULT: &str = "a2{ 02(01) }";
pub const REFUSAL: &str = "a3{ 02(01) 02(08) }";

#[derive(Clone, Debug)]
pub struct Step {
    pub calling: &'static str,
    pub called: &'static str,
    pub ssn: u8,
    pub tcap: String,
    /// Whether it comes over the interconnect.
    pub is_inbound: bool,
    /// The rule that must stop it.
    pub rule: Option<&'static str>,
}

/// A global title, with its routing indicator and subsystem.
pub fn address(ssn: u8, digits: &str) -> Vec<u8> {
    [
        &[0x12, ssn, 0, 0x12 - digits.len() as u8 % 2, 4],
        &octets(&tbcd(digits).replace('f', "0"))[..],
    ]
    .concat()
}

pub fn udt(called: &[u8], calling: &[u8], data: &[u8]) -> Vec<u8> {
    let [one, other] = [called, calling].map(|address| address.len() as u8);
    [
        &[9, 0x80, 3, 3 + one, 3 + one + other, one],
        called,
        &[other],
        calling,
        &[data.len() as u8],
        data,
    ]
    .concat()
}

impl Step {
    pub fn udt(&self) -> Vec<u8> {
        udt(
            &address(self.ssn, self.called),
            &address(if self.ssn == 146 { 146 } else { 7 }, self.calling),
            &ber(&self.tcap, None),
        )
    }

    pub fn opc(&self) -> u32 {
        if self.is_inbound { 1 } else { 3 }
    }

    fn stopped_by(self, rule: &'static str) -> Self {
        Self { rule: Some(rule), ..self }
    }

    fn for_cap(self) -> Self {
        Self { ssn: 146, ..self }
    }
}

pub fn inbound(calling: &'static str, called: &'static str, tcap: String) -> Step {
    Step { calling, called, ssn: 6, tcap, is_inbound: true, rule: None }
}

pub fn outbound(calling: &'static str, called: &'static str, tcap: String) -> Step {
    Step { is_inbound: false, ..inbound(calling, called, tcap) }
}

pub fn update(imsi: &str, vlr: &str) -> String {
    invoke(2, &format!("30{{ 04[{}] 81[{1}] 04[{1}] }}", tbcd(imsi), number(vlr)))
}

/// A whole location update that succeeds.
pub fn registration(id: u32, imsi: &str, vlr: &'static str) -> [Step; 4] {
    [
        inbound(vlr, HLR, begin(id, "0103", &update(imsi, vlr))),
        outbound(
            HLR,
            vlr,
            onward(
                id,
                &invoke(
                    7,
                    &format!(
                        "30{{ 81[{}] 82[0a] 83(00) }}",
                        number(&format!("9993555{}", &imsi[11..]))
                    ),
                ),
            ),
        ),
        inbound(vlr, HLR, onward(id, BARE_RESULT)),
        outbound(HLR, vlr, end(id, "", &result(2, &format!("30{{ 04[{}] }}", number(HLR))))),
    ]
}

/// Sets up call forwarding.
pub fn forwarding(imsi: &str, vlr: &'static str) -> Step {
    let references = format!("80[96{}] 81[{}]", tbcd(imsi), number(vlr));
    inbound(
        vlr,
        HLR,
        begin_for(
            9,
            "1202",
            &references,
            &invoke(10, &format!("30{{ 04[21] 84[{}] }}", number("99975550009"))),
        ),
    )
}

pub fn delivery(operation: u8, imsi: &str, smsc: &str) -> String {
    invoke(
        operation,
        &format!(
            "30{{ 80[{}] 84[{}] 04[040b919939555000f2000462101021000000026869] }}",
            tbcd(imsi),
            number(smsc)
        ),
    )
}

pub fn submission(msisdn: &str, imsi: Option<&str>) -> String {
    let imsi = imsi.map(|imsi| format!("04[{}]", tbcd(imsi))).unwrap_or_default();
    invoke(
        46,
        &format!(
            "30{{ 84[{}] 82[{}] 04[01000b919939555000f20004026869] {imsi} }}",
            number(SMSC),
            number(msisdn)
        ),
    )
}

fn routing_query(smsc: &str) -> String {
    invoke(45, &format!("30{{ 80[{}] 81(ff) 82[{}] }}", number(HOME_NUMBER), number(smsc)))
}

fn enquiry(imsi: &str) -> String {
    invoke(70, &format!("30{{ 80[{}] a2{{ 80() 81() }} }}", tbcd(imsi)))
}

fn authentication(imsi: &str) -> String {
    invoke(56, &format!("30{{ 80[{}] 02(03) }}", tbcd(imsi)))
}

fn initial_dp(imsi: &str, vlr: &str) -> String {
    let (imsi, vlr) = (tbcd(imsi), number(vlr));
    begin(
        40,
        "04000001003201",
        &invoke(
            0,
            &format!(
                "30{{ 80(01) 83[8413993955500001] 9c(02) 9f32[{imsi}] bf34{{ 02(00) 81[{vlr}] }} 9f37[{vlr}] }}"
            ),
        ),
    )
}

fn interrogation() -> String {
    invoke(
        71,
        &format!("30{{ a0{{ 81[{}] }} a1{{ 80() }} 83[{}] }}", number(HOME_NUMBER), number(NORTH)),
    )
}

/// Our roamer in the north, and a visitor from there. Nothing here may be stopped.
pub fn ordinary() -> Vec<Step> {
    let (roamer, visitor, north, hlr) = (tbcd(ROAMER), tbcd(VISITOR), number(NORTH), number(HLR));
    let (of_roamer, of_visitor) =
        (format!("80[96{roamer}] 81[{north}]"), format!("80[96{visitor}] 81[{north}]"));
    let (text, from_north) = ("04[0f] 04[aa180c3602]", |tcap| inbound(NORTH, HLR, tcap));
    let mut all = vec![
        from_north(begin(1, "0e03", &authentication(ROAMER))),
        outbound(HLR, NORTH, onward(1, &result(56, "a3{ }"))),
        from_north(onward(1, &invoke(56, ""))),
        from_north(begin(2, "0e02", &invoke(56, &format!("04[{roamer}]")))),
        from_north(begin(3, "", &invoke(9, &format!("30{{ 80[{roamer}] 30{{ 0a(01) }} }}")))),
        from_north(begin(
            4,
            "2703",
            &invoke(15, &format!("30{{ 04[{roamer}] 0a(00) 80[{north}] }}")),
        )),
    ];
    all.extend(registration(5, ROAMER, NORTH));
    all.extend([
        // Another range of the same partner.
        inbound(
            "99980000004",
            HLR,
            begin(
                6,
                "2003",
                &invoke(
                    23,
                    &format!("30{{ 04[{roamer}] 04[{}] 04[04c6336401] }}", number("99980000004")),
                ),
            ),
        ),
        outbound(HLR, "99980000004", end(6, "2003", &result(23, &format!("30{{ 04[{hlr}] }}")))),
        forwarding(ROAMER, NORTH),
        from_north(begin_for(10, "1202", &of_roamer, &invoke(14, "30{ 04[21] }"))),
        from_north(begin_for(10, "1202", &of_roamer, &invoke(17, "04[90]"))),
        from_north(onward(10, &result(18, "12(31323334)"))),
        from_north(begin_for(11, "1202", &of_roamer, "")),
        from_north(onward(11, &invoke(12, "30{ 04[21] }"))),
        from_north(begin(
            12,
            "",
            &(invoke(54, &format!("30{{ 04[{roamer}] 04[{north}] }}"))
                + &invoke(11, "30{ 04[21] }")),
        )),
        from_north(begin_for(
            13,
            "1302",
            &of_roamer,
            &invoke(59, &format!("30{{ {text} 80[{}] }}", number(ROAMER_NUMBER))),
        )),
        from_north(onward(13, &result(60, &format!("30{{ {text} }}")))),
        from_north(begin(14, "1803", &invoke(66, &format!("30{{ 80[{roamer}] 0a(00) }}")))),
        from_north(begin(15, "0103", &invoke(57, &format!("30{{ 04[{roamer}] }}")))),
        from_north(end(16, "0303", &result(4, &format!("30{{ 04[{north}] }}")))),
        inbound(NORTH, SMSC, begin(17, "1503", &submission(ROAMER_NUMBER, Some(ROAMER)))),
        inbound(NORTH, SMSC, begin(18, "1502", &submission(ROAMER_NUMBER, None))),
        inbound(NORTH, SMSC, begin(19, "1503", "")),
        inbound(NORTH, SMSC, onward(19, &submission(ROAMER_NUMBER, Some(ROAMER)))),
        from_north(initial_dp(ROAMER, NORTH)).for_cap(),
        from_north(onward(
            40,
            &(invoke(24, "30{ 80(07) }") + &invoke(36, "04[a00aa003810101a103800101]")),
        ))
        .for_cap(),
        from_north(begin(20, "1b03", &invoke(67, &format!("a3{{ 04[{roamer}] 80[{north}] }}")))),
        from_north(begin(20, "1b02", &invoke(67, &format!("30{{ 04[{roamer}] 04[{north}] }}")))),
        // The visitor.
        outbound(VLR, NORTH, begin(21, "0103", &update(VISITOR, VLR))),
        inbound(
            NORTH,
            VLR,
            onward(21, &invoke(7, &format!("30{{ 81[{}] 82[0a] }}", number("99915550007")))),
        ),
        inbound(NORTH, VLR, end(21, "", &result(2, &format!("30{{ 04[{north}] }}")))),
        inbound(
            NORTH,
            VLR,
            begin(
                22,
                "0303",
                &invoke(
                    4,
                    &format!(
                        "30{{ 80[{visitor}] 81[{}] 82[{}] }}",
                        number(VLR),
                        number("99915550007")
                    ),
                ),
            ),
        ),
        inbound(
            NORTH,
            VLR,
            begin(23, "1003", &invoke(7, &format!("30{{ 80[{visitor}] 82[0a] }}"))),
        ),
        inbound(NORTH, VLR, onward(23, &invoke(7, "30{ 83(00) }"))),
        inbound(NORTH, VLR, begin(24, "1003", &invoke(8, &format!("30{{ 80[{visitor}] 84() }}")))),
        inbound(NORTH, VLR, begin(25, "1c03", &enquiry(VISITOR))),
        inbound(
            NORTH,
            VLR,
            begin_for(26, "1302", &of_visitor, &invoke(61, &format!("30{{ {text} }}"))),
        ),
        inbound(NORTH, VLR, onward(27, &invoke(60, &format!("30{{ {text} }}")))),
        inbound(NORTH, VLR, onward(28, &invoke(18, "0a(00)"))),
        inbound(NORTH, VLR, begin(29, "0a02", &invoke(37, &format!("30{{ 04[{north}] }}")))),
        inbound(
            NORTH,
            VLR,
            onward(41, &(invoke(23, "30{ a0{ 30{ 80(07) 81(01) } } }") + &invoke(31, ""))),
        )
        .for_cap(),
        inbound(NORTH, VLR, end(41, "", &invoke(22, "04[8090]"))).for_cap(),
        inbound(
            NORTH,
            VLR,
            begin(30, "0203", &invoke(3, &format!("a3{{ 04[{visitor}] 0a(00) }}"))),
        ),
        inbound(
            NORTH,
            VLR,
            begin(30, "0202", &invoke(3, &format!("30{{ 04[{visitor}] 04[01020304] }}"))),
        ),
        inbound(NORTH, VLR, begin(30, "", &invoke(3, &format!("04[{visitor}]")))),
        // Short messages come from any network.
        inbound(STRANGER, HOME_NUMBER, begin(31, "1403", &routing_query("99971000003"))),
        inbound(STRANGER, VLR, begin(32, "1903", &delivery(44, AT_HOME, "99971000003"))),
        inbound(STRANGER, VLR, begin(33, "1903", "")),
        inbound(STRANGER, VLR, onward(33, &delivery(44, AT_HOME, STRANGER))),
        inbound(
            STRANGER,
            VLR,
            onward(
                33,
                &invoke(44, "30{ 85() 85() 04[040b919939555000f2000462101021000000026869] }"),
            ),
        ),
        inbound(NORTH, VLR, begin(34, "1902", &delivery(46, VISITOR, "99980000003"))),
        from_north(begin(
            35,
            "1403",
            &invoke(47, &format!("30{{ 04[{}] 04[{north}] 0a(01) }}", number(HOME_NUMBER))),
        )),
        inbound(
            STRANGER,
            SMSC,
            end(
                36,
                "1403",
                &(result(
                    45,
                    &format!(
                        "30{{ 04[{}] a0{{ 81[{}] }} }}",
                        tbcd("999070000000001"),
                        number(STRANGER)
                    ),
                ) + &invoke(63, "30{ }")),
            ),
        ),
        inbound(STRANGER, SMSC, end(37, "1903", REFUSAL)),
        inbound(
            STRANGER,
            SMSC,
            begin(
                38,
                "1702",
                &invoke(64, &format!("30{{ 04[{}] 04[{}] }}", number("99975550001"), number(SMSC))),
            ),
        ),
        inbound(STRANGER, SMSC, "67{ 49[00000027] 4a(01) }".into()),
    ]);
    all
}

/// With our roamer just registered in the north.
pub fn attacks() -> Vec<Step> {
    let (at_home, north) = (tbcd(AT_HOME), number(NORTH));
    let locate =
        invoke(83, &format!("30{{ 30{{ 80(00) }} 04[{north}] 83[{}] }}", number("99925550002")));
    let two_subscribers = format!("80[{}] 80[96{}]", number(HOME_NUMBER), tbcd(ROAMER));
    let from_north = |tcap| inbound(NORTH, HLR, tcap);
    vec![
        inbound(SMSC, VLR, begin(1, "1903", &delivery(44, AT_HOME, SMSC)))
            .stopped_by("own-calling-address"),
        from_north(begin(2, "1d03", &interrogation())).stopped_by("category-1"),
        from_north(onward(2, &(routing_query(NORTH) + &interrogation()))).stopped_by("category-1"),
        from_north(begin(3, "", &invoke(22, &format!("30{{ 80[{}] }}", number(HOME_NUMBER)))))
            .for_cap()
            .stopped_by("category-1"),
        from_north(begin(4, "", &invoke(120, "30{ }"))).stopped_by("category-1-unknown-operation"),
        from_north(begin(5, "1d03", "")).stopped_by("category-1-context"),
        inbound(STRANGER, VLR, begin(6, "1c03", "")).stopped_by("empty-opening"),
        inbound(NORTH, VLR, onward(6, &enquiry(VISITOR))).stopped_by("late-operation"),
        inbound(NORTH, VLR, begin(7, "1c03", &enquiry(AT_HOME))).stopped_by("category-2"),
        inbound(BORDER, VLR, begin(8, "1c03", &enquiry(VISITOR))).stopped_by("category-2"),
        inbound(NORTH, VLR, begin_for(9, "2603", &format!("80[96{}]", tbcd(VISITOR)), &locate))
            .stopped_by("category-2"),
        inbound(NORTH, VLR, begin(10, "1003", &invoke(7, &format!("30{{ 80[{at_home}] }}"))))
            .stopped_by("category-2-opening"),
        inbound(NORTH, VLR, onward(11, &invoke(7, &format!("30{{ 80[{at_home}] }}"))))
            .stopped_by("category-2-in-dialogue"),
        inbound(
            NORTH,
            VLR,
            begin(12, "0a02", &invoke(37, &format!("30{{ 04[{}] }}", number(HLR)))),
        )
        .stopped_by("category-2-reset"),
        inbound(STRANGER, VLR, onward(13, &invoke(7, "30{ 83(01) }")))
            .stopped_by("category-2-stranger"),
        inbound(STRANGER, HLR, begin(14, "0e03", &authentication(AT_HOME)))
            .stopped_by("category-3-stranger"),
        from_north(begin(15, "0103", &update(VISITOR, NORTH)))
            .stopped_by("category-3-foreign-imsi"),
        from_north(begin(16, "1202", &invoke(10, "30{ 04[21] }"))).stopped_by("category-3-no-imsi"),
        from_north(begin(17, "0103", &update(ROAMER, BORDER))).stopped_by("category-3-vlr"),
        from_north(begin(17, "0103", &update(ROAMER, VLR))).stopped_by("category-3-vlr"),
        inbound(FAR, HLR, begin(18, "0103", &update(ROAMER, FAR))).stopped_by("category-3-travel"),
        inbound(FAR, HLR, begin(19, "0e03", &authentication(ROAMER)))
            .stopped_by("category-3-travel"),
        forwarding(ROAMER, BORDER).stopped_by("category-3-elsewhere"),
        forwarding(AT_HOME, NORTH).stopped_by("category-3-unknown-location"),
        from_north(begin_for(20, "1202", &format!("80[96{at_home}]"), ""))
            .stopped_by("category-3-dialogue"),
        from_north(begin_for(21, "1302", &two_subscribers, &invoke(59, "30{ 04[0f] 04[aa] }")))
            .stopped_by("category-3-foreign-imsi"),
        inbound(STRANGER, HOME_NUMBER, begin(22, "1403", &routing_query(NORTH)))
            .stopped_by("sms-centre"),
        inbound(STRANGER, VLR, begin(23, "1903", &delivery(44, AT_HOME, NORTH)))
            .stopped_by("sms-terminated"),
        inbound(NORTH, VLR, begin(24, "1902", &delivery(46, AT_HOME, SMSC)))
            .stopped_by("sms-terminated"),
        inbound(BORDER, SMSC, begin(25, "1502", &submission(ROAMER_NUMBER, None)))
            .stopped_by("category-3-elsewhere"),
        inbound(NORTH, SMSC, begin(26, "1502", &submission(HOME_NUMBER, None)))
            .stopped_by("category-3-unknown-location"),
        inbound(NORTH, SMSC, begin(27, "1503", &submission("99915550007", Some(VISITOR))))
            .stopped_by("sms-originated-foreign-imsi"),
        inbound(STRANGER, HLR, initial_dp(ROAMER, STRANGER)).for_cap().stopped_by("cap-stranger"),
        inbound(BORDER, HLR, initial_dp(ROAMER, BORDER)).for_cap().stopped_by("cap-elsewhere"),
        inbound(NORTH, VLR, onward(28, &invoke(7, &format!("30{{ 80[{at_home}] }}"))))
            .for_cap()
            .stopped_by("cap-unknown-operation"),
    ]
}
