//! Tests of which spellings of a name match, and which different names do not.

use super::*;

fn score(query: &str, listed: &str, kind: PartyKind) -> u8 {
    let mut index = NameIndexBuilder::default();
    let name = ListedName {
        text: listed.into(),
        weak: false,
    };
    index.add_party(kind, &[name]);
    let found = index.build().search(query, 1);
    found.first().map_or(0, |found| found.score)
}

const PERSON: &str = "KORVALEV, Dmitriy Anatolyevich";
const COMPANY: &str = "LIMITED LIABILITY COMPANY ZEPHYRION MARINE";

#[test]
fn order_case_and_accents_cost_nothing() {
    for query in [
        "dmitriy anatolyevich korvalev",
        "Kórvalev Anatolyevich DMİTRİY",
    ] {
        assert_eq!(score(query, PERSON, PartyKind::Person), 100, "{query}");
    }
}

#[test]
fn a_person_is_found_however_the_name_is_written() {
    for query in [
        "Dmitriy Korvalev",
        "Dmitri Korwaljow",
        "Дмитрий Анатольевич Корвалев",
        "D. A. Korvalev",
        "D.A. Korvalev",
        "Mr Dmitriy Korvlaev",
        "DmitriyKorvalev Anatolyevich",
        "Dm1triy K0rvalev",
        "Dmitriy K\u{43e}rv\u{430}l\u{435}v",
        "Payment to Dmitriy Korvalev for invoice 2291",
        "Dmitriy asked us yesterday whether anyone here could possibly reach Dmitriy Korvalev today",
    ] {
        assert!(score(query, PERSON, PartyKind::Person) >= 70, "{query}");
    }
}

#[test]
fn a_company_is_found_under_any_legal_form() {
    for query in [
        "Zephyrion Marine",
        "Zephyrion Marine L.L.C.",
        "ООО Зефирион Марин",
        "Zephirion Marine Ltd",
        "Zephyr Ion Marine",
        "Ref 77: Zephyrion Marine (Singapore) Pte",
    ] {
        assert!(
            score(query, COMPANY, PartyKind::Organisation) >= 70,
            "{query}"
        );
    }
}

#[test]
fn shared_common_words_are_no_match() {
    for (query, listed, kind) in [
        ("Irina Korvalev", PERSON, PartyKind::Person),
        ("Dmitriy Anatolyevich Belousov", PERSON, PartyKind::Person),
        ("Dmitriy", PERSON, PartyKind::Person),
        ("Harbourside Marine LLC", COMPANY, PartyKind::Organisation),
        (
            "Limited Liability Company",
            COMPANY,
            PartyKind::Organisation,
        ),
        (
            "Aurora Dental Clinics Inc",
            "AURORA",
            PartyKind::VesselOrAircraft,
        ),
        ("Initech", "NITC", PartyKind::Organisation),
        ("Northwind 7", "NORTHWIND 4", PartyKind::VesselOrAircraft),
    ] {
        assert!(score(query, listed, kind) < 70, "{query}");
    }
}

const BANK: &str = "JOINT STOCK COMPANY NORTHERN AGRICULTURAL DEVELOPMENT BANK OF VELMORIA";

/// Asserts that every query matches its listed name, or, if `matches` is false, that none does.
fn assert_matches(matches: bool, kind: PartyKind, pairs: &[(&str, &str)]) {
    let scored = pairs.iter().map(|it| (it.0, score(it.0, it.1, kind)));
    let wrong: Vec<_> = scored.filter(|it| (it.1 >= 70) != matches).collect();
    assert_eq!(wrong, []);
}

#[test]
fn a_name_cut_at_the_width_of_a_field_is_found() {
    for width in 30..BANK.len() {
        assert_matches(
            true,
            PartyKind::Organisation,
            &[(BANK.split_at(width).0, BANK)],
        );
    }
    let others = [
        ("JOINT STOCK COMPANY NORTHERN AGRONO", BANK),
        ("JOINT STOCK COMPANY SOUTHERN AGRICU", BANK),
        ("Payment for invoice 2291 to Northern", BANK),
        ("Northern Agri", BANK),
    ];
    assert_matches(false, PartyKind::Organisation, &others);
}

#[test]
fn a_company_is_found_before_its_address() {
    let addressed = [
        ("PJSC Tarvexa, 16 Quillon Street, Moscow", "TARVEXA PAO"),
        ("TARVEXA LTD 12 HARBOUR ROAD LIMASSOL CY", "Tarvexa Ltd"),
        ("TARVEXA LTD HARBOUR ROAD LIMASSOL", "Tarvexa"),
        ("Tarvexa 12 Harbour Road Limassol", "Tarvexa Ltd"),
    ];
    assert_matches(true, PartyKind::Unknown, &addressed);
    let others = [
        ("Acme Ltd, 12 Harbour Road, Tarvexa", "Tarvexa Ltd"),
        ("Quill, Irina", "Quill Ltd"),
        ("Korvalev, Irina, 12 Harbour Road", PERSON),
    ];
    assert_matches(false, PartyKind::Unknown, &others);
}

#[test]
fn a_name_joined_to_a_number_or_legal_form_is_found() {
    let glued = [
        ("Dmitriy Korvalev2291", PERSON),
        ("INV2291ZEPHYRION MARINE", COMPANY),
        ("ZEPHYRIONMARINELTD", COMPANY),
        ("TARVEXALLC", "Tarvexa Ltd"),
        ("OOOTARVEXA", "Tarvexa Ltd"),
        ("TarvexaCoLtd2291", "Tarvexa"),
    ];
    assert_matches(true, PartyKind::Unknown, &glued);
    assert_matches(
        false,
        PartyKind::VesselOrAircraft,
        &[("Northwind77", "NORTHWIND 44")],
    );
}

#[test]
fn a_name_with_encoding_damage_is_found() {
    let listed = "MUÑOZ PEÑA, José";
    let damaged = [
        ("JosÃ© MuÃ±oz PeÃ±a", listed),
        ("Jos? Mu?oz Pe?a", listed),
        ("Jos?? Mu??oz Pe??a", listed),
        ("JOSE MU#OZ PE#A", listed),
        ("Jos\u{fffd} Mu\u{fffd}oz Pe\u{fffd}a", listed),
        ("Jos%C3%A9%20Mu%C3%B1oz%20Pe%C3%B1a", listed),
        ("Jos&eacute; Mu&#241;oz Pe&#xF1;a", listed),
        ("?ukasz ?o??dek", "Łukasz Żołądek"),
        ("Zephyrion%20Marine%20LLC", COMPANY),
        ("Brask &amp; Sonner", "Brask & Sonner"),
        ("Brask &amp;amp; Sonner", "Brask & Sonner"),
    ];
    assert_matches(true, PartyKind::Unknown, &damaged);
    assert_matches(false, PartyKind::Unknown, &[("J??? M???? P???", listed)]);
}

#[test]
fn each_of_two_payees_with_one_surname_is_found() {
    let joint = [
        "Dmitriy and Irina Korvalev",
        "Irina and Dmitriy Korvalev",
        "Dmitriy & Irina Petrovna Korvalev",
        "Korvalev, Irina or Dmitriy",
    ];
    assert_matches(true, PartyKind::Person, &joint.map(|it| (it, PERSON)));
    let others = [
        "Dmitriy Belousov and Irina Korvalev",
        "Oleg and Irina Korvalev",
    ];
    assert_matches(false, PartyKind::Person, &others.map(|it| (it, PERSON)));
}

#[test]
fn a_word_that_many_listed_parties_share_weighs_less() {
    let mut index = NameIndexBuilder::default();
    let others = (0..600).map(|number| format!("Ferrando Bellamy {number}"));
    for text in [
        "Ferrando Bellamy Quist".into(),
        "Torvaldo Wexlund Quist".into(),
    ]
    .into_iter()
    .chain(others)
    {
        index.add_party(PartyKind::Person, &[ListedName { text, weak: false }]);
    }
    let index = index.build();
    let score_of = |query, party| {
        let found = index.search(query, 1);
        found.iter().find(|it| it.party == party).map(|it| it.score)
    };
    assert!(score_of("Ferrando Bellamy", 0) < Some(70));
    assert!(score_of("Torvaldo Wexlund", 1) >= Some(70));
}

proptest::proptest! {
    #[test]
    fn any_name_matches_itself(name in "[\\PC ]{1,40}|[a-c(),;/. ]{1,20}|(ltd|al|to|bank|7|x| ){1,12}") {
        if has_words(&name) {
            proptest::prop_assert!(score(&name, &name, PartyKind::Unknown) >= 70);
        }
    }
}
