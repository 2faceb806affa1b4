//! The compiled rules against one that tries each in turn.

use std::collections::BTreeMap;

use fastrand::Rng;
use sigrelay_tables::screen::*;
use sigrelay_wire::{Digits, Number};

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Number(Option<u32>),
    Digits(Option<Digits>),
}

#[derive(Debug)]
enum Listed {
    Values(Vec<Value>),
    Pairs(Field, Vec<[u32; 2]>),
}

/// Numbers that fall on one bit of a sieve, and some far enough apart for a sparse index.
fn value(random: &mut Rng, field: Field, longest: usize) -> Value {
    let mut among = |all: &[u32]| all[random.usize(..all.len())];
    let number = match field.kind() {
        Kind::Linkset => among(&[0, 32, 64]),
        Kind::PointCode => among(&[1, 2, 33, 65, 9000, 16_383]),
        Kind::Code(most, _) => among(&[0, 3, 71, 100, 101, 102, 255]).min(most.into()),
        Kind::Choice(names) => among(&Vec::from_iter(names.iter().map(|&(code, _)| code.into()))),
        Kind::Digits | Kind::Context => {
            let text = String::from_iter(
                (0..random.usize(..=longest)).map(|_| ['0', '1', 'f'][random.usize(..3)]),
            );
            return Value::Digits(text.parse().ok());
        }
    };
    Value::Number(Some(number).filter(|_| Fields::LABEL.has(field) || random.u8(..5) > 0))
}

fn condition((field, negated, listed): &(Field, bool, Listed)) -> Condition {
    let values = match listed {
        Listed::Pairs(other, pairs) => Values::pairs(*other, pairs.iter().copied()),
        Listed::Values(all) if field.is_number() => Values::numbers(
            all.iter().map(|value| if let Value::Number(number) = value { *number } else { None }),
        ),
        Listed::Values(all) => Values::prefixes(
            all.iter()
                .filter_map(|value| if let Value::Digits(digits) = value { *digits } else { None }),
        ),
    };
    Condition { field: *field, negated: *negated, values }
}

#[test]
fn screening_finds_the_rules_that_trying_each_would() {
    let mut seen = BTreeMap::<&str, u32>::new();
    for seed in 0..600 {
        let random = &mut Rng::with_seed(seed);
        let mut fields =
            vec![Field::From, Field::Opc, Field::Dpc, Field::MapOperation, Field::Calling];
        fields.extend((0..4).map(|at| Field::ALL[(4 * seed as usize + at) % Field::ALL.len()]));
        let model = Vec::from_iter((0..[0, 1, 3, 30, 400][seed as usize % 5]).map(|_| {
            let conditions =
                Vec::from_iter((0..random.usize(usize::from(seed % 7 > 0)..6)).map(|_| {
                    let (field, count) = (fields[random.usize(..fields.len())], random.usize(1..7));
                    if random.u8(..20) == 0 {
                        let pairs = (0..8).map(|_| {
                            [Field::From, Field::Dpc].map(|side| {
                                if let Value::Number(Some(number)) = value(random, side, 0) {
                                    number
                                } else {
                                    0
                                }
                            })
                        });
                        let pairs = Listed::Pairs(Field::Dpc, pairs.collect());
                        return (Field::From, random.bool(), pairs);
                    }
                    (
                        field,
                        random.u8(..5) == 0,
                        Listed::Values((0..count).map(|_| value(random, field, 4)).collect()),
                    )
                }));
            (
                conditions,
                [Action::Allow, Action::Discard, Action::Report][random.usize(..3)],
                [Mode::On, Mode::On, Mode::Test, Mode::Off][random.usize(..4)],
            )
        }));
        let rules = model.iter().map(|(conditions, action, mode)| Rule {
            name: String::new(),
            mode: *mode,
            conditions: conditions.iter().map(condition).collect(),
            action: *action,
            extras: Extras::default(),
        });
        let screen =
            Screen::new(rules.collect(), vec![Gate::default(); 65], Settings::default(), 1);
        for _ in 0..200 {
            let (mut facts, mut message) = (Facts::default(), BTreeMap::new());
            for &field in &fields {
                let own = match value(random, field, 6) {
                    _ if message.contains_key(&field) => continue,
                    _ if !Fields::LABEL.has(field) && random.u8(..12) == 0 => None,
                    Value::Digits(_) if random.u8(..4) == 0 => Some(Value::Digits(None)),
                    own => Some(own),
                };
                match own {
                    None => facts.unreadable |= field,
                    Some(Value::Number(number)) => facts.set_optional(field, number),
                    Some(Value::Digits(digits)) => {
                        digits.into_iter().for_each(|digits| facts.set_digits(field, digits))
                    }
                }
                message.insert(field, own);
            }
            let holds = |(field, negated, listed): &(Field, bool, Listed)| {
                let Some(own) = &message[field] else { return true };
                *negated
                    != match listed {
                        Listed::Pairs(other, pairs) => pairs.iter().any(|pair| {
                            pair.map(|number| Some(Value::Number(Some(number))))
                                == [field, other].map(|side| message[side].clone())
                        }),
                        Listed::Values(all) => all.iter().any(|listed| match (own, listed) {
                            (Value::Digits(Some(own)), Value::Digits(Some(prefix))) => {
                                own.to_string().starts_with(&prefix.to_string())
                            }
                            _ => own == listed,
                        }),
                    }
            };
            let is_guess = |rule: u32| {
                model[rule as usize].0.iter().any(|(field, ..)| message[field].is_none())
            };
            let decides = |rule: u32| model[rule as usize].1 != Action::Report;
            for mode in [Mode::On, Mode::Test] {
                let matches = |&rule: &u32| {
                    model[rule as usize].2 == mode && model[rule as usize].0.iter().all(holds)
                };
                let counts = |&rule: &u32| decides(rule) || !is_guess(rule);
                let mut expected =
                    Vec::from_iter((0..model.len() as u32).filter(matches).filter(counts));
                expected.truncate(
                    expected
                        .iter()
                        .position(|&rule| decides(rule))
                        .map_or(usize::MAX, |last| last + 1),
                );
                let after = |&rule: &u32| {
                    screen.first(mode, &facts, rule + 1..u32::MAX).filter(|_| !decides(rule))
                };
                let found =
                    std::iter::successors(screen.first(mode, &facts, 0..u32::MAX), |rule| {
                        (!decides(*rule)).then(|| after(rule)).flatten()
                    });
                assert_eq!(
                    Vec::from_iter(found.filter(counts)),
                    expected,
                    "seed {seed}, {message:?}"
                );
                assert_eq!(
                    screen
                        .first(mode, &facts, 0..expected.first().map_or(0, |&first| first))
                        .filter(counts),
                    None
                );
                let kind = match expected[..] {
                    [] => "none",
                    [.., last] if is_guess(last) => "guessed",
                    [_] => "one",
                    _ => "several",
                };
                *seen.entry(kind).or_default() += 1;
            }
        }
    }
    assert!(seen.len() == 4 && seen.values().all(|&count| count > 5000), "{seen:?}");
}

#[test]
fn every_way_to_write_a_number_gives_one_form() {
    let digits = |text: &str| text.parse::<Digits>().unwrap();
    let numbering = Numbering {
        country_code: digits("999"),
        national_prefix: digits("0"),
        international_prefix: digits("00"),
    };
    let forms = [
        Number::International(digits("999312")),
        Number::International(digits("00999312")),
        Number::National(digits("312")),
        Number::National(digits("0312")),
        Number::Unknown(digits("0312")),
        Number::Unknown(digits("00999312")),
        Number::Unknown(digits("999312")),
    ];
    for form in forms {
        assert_eq!(numbering.international(form), digits("999312"), "{form:?}");
        assert_eq!(Numbering::default().international(form), form.digits());
    }
    assert_eq!(numbering.international(Number::Other(digits("00101"))), digits("00101"));
}

#[test]
fn a_journey_takes_as_long_as_the_gap_between_two_areas() {
    // A quarter of the equator is 10,007 km.
    let areas = [Some(Area::new(0.0, -45.0, 500.0)), Some(Area::new(0.0, 45.0, 507.0)), None];
    let numbers = [0, 1, 2].map(|at| (format!("999{at}").parse().unwrap(), at));
    let operators = Operators::new(
        areas.map(|area| Operator { name: String::new(), area }).into(),
        [&numbers, &[]],
        5,
        1000.0,
    );
    let [west, east, nowhere] = numbers.map(|(prefix, _)| operators.of_number(prefix));
    assert_eq!(
        [32_300, 32_500].map(|seconds| operators.can_travel(&west, &east, seconds)),
        [false, true]
    );
    assert!(operators.can_travel(&west, &nowhere, 0) && operators.can_travel(&west, &west, 0));
}
