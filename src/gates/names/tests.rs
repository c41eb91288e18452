use super::*;

fn score(query: &str, listed: &str, kind: Kind) -> u8 {
    let mut index = IndexBuilder::default();
    let name = Name {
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
        assert_eq!(score(query, PERSON, Kind::Person), 100, "{query}");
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
        assert!(score(query, PERSON, Kind::Person) >= 70, "{query}");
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
        assert!(score(query, COMPANY, Kind::Organisation) >= 70, "{query}");
    }
}

#[test]
fn shared_common_words_are_no_match() {
    for (query, listed, kind) in [
        ("Irina Korvalev", PERSON, Kind::Person),
        ("Dmitriy Anatolyevich Belousov", PERSON, Kind::Person),
        ("Dmitriy", PERSON, Kind::Person),
        ("Harbourside Marine LLC", COMPANY, Kind::Organisation),
        ("Limited Liability Company", COMPANY, Kind::Organisation),
        ("Aurora Dental Clinics Inc", "AURORA", Kind::Craft),
        ("Initech", "NITC", Kind::Organisation),
        ("Northwind 7", "NORTHWIND 4", Kind::Craft),
    ] {
        assert!(score(query, listed, kind) < 70, "{query}");
    }
}

const BANK: &str = "JOINT STOCK COMPANY NORTHERN AGRICULTURAL DEVELOPMENT BANK OF VELMORIA";

/// Each query matches its listed name, or none does.
fn check(matches: bool, kind: Kind, pairs: &[(&str, &str)]) {
    let scored = pairs.iter().map(|it| (it.0, score(it.0, it.1, kind)));
    let wrong: Vec<_> = scored.filter(|it| (it.1 >= 70) != matches).collect();
    assert_eq!(wrong, []);
}

#[test]
fn a_name_cut_at_the_width_of_a_field_is_found() {
    for width in 30..BANK.len() {
        check(true, Kind::Organisation, &[(BANK.split_at(width).0, BANK)]);
    }
    let others = [
        ("JOINT STOCK COMPANY NORTHERN AGRONO", BANK),
        ("JOINT STOCK COMPANY SOUTHERN AGRICU", BANK),
        ("Payment for invoice 2291 to Northern", BANK),
        ("Northern Agri", BANK),
    ];
    check(false, Kind::Organisation, &others);
}

#[test]
fn a_company_is_found_before_its_address() {
    let addressed = [
        ("PJSC Tarvexa, 16 Quillon Street, Moscow", "TARVEXA PAO"),
        ("TARVEXA LTD 12 HARBOUR ROAD LIMASSOL CY", "Tarvexa Ltd"),
        ("TARVEXA LTD HARBOUR ROAD LIMASSOL", "Tarvexa"),
        ("Tarvexa 12 Harbour Road Limassol", "Tarvexa Ltd"),
    ];
    check(true, Kind::Unknown, &addressed);
    let others = [
        ("Acme Ltd, 12 Harbour Road, Tarvexa", "Tarvexa Ltd"),
        ("Quill, Irina", "Quill Ltd"),
        ("Korvalev, Irina, 12 Harbour Road", PERSON),
    ];
    check(false, Kind::Unknown, &others);
}

#[test]
fn a_glued_number_or_legal_form_hides_no_name() {
    let glued = [
        ("Dmitriy Korvalev2291", PERSON),
        ("INV2291ZEPHYRION MARINE", COMPANY),
        ("ZEPHYRIONMARINELTD", COMPANY),
        ("TARVEXALLC", "Tarvexa Ltd"),
        ("OOOTARVEXA", "Tarvexa Ltd"),
        ("TarvexaCoLtd2291", "Tarvexa"),
    ];
    check(true, Kind::Unknown, &glued);
    check(false, Kind::Craft, &[("Northwind77", "NORTHWIND 44")]);
}

#[test]
fn damage_to_the_encoding_hides_no_name() {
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
    check(true, Kind::Unknown, &damaged);
    check(false, Kind::Unknown, &[("J??? M???? P???", listed)]);
}

#[test]
fn each_of_two_payees_with_one_surname_is_found() {
    let joint = [
        "Dmitriy and Irina Korvalev",
        "Irina and Dmitriy Korvalev",
        "Dmitriy & Irina Petrovna Korvalev",
        "Korvalev, Irina or Dmitriy",
    ];
    check(true, Kind::Person, &joint.map(|it| (it, PERSON)));
    let others = [
        "Dmitriy Belousov and Irina Korvalev",
        "Oleg and Irina Korvalev",
    ];
    check(false, Kind::Person, &others.map(|it| (it, PERSON)));
}

#[test]
fn a_word_that_many_listed_parties_share_weighs_less() {
    let mut index = IndexBuilder::default();
    let others = (0..600).map(|number| format!("Ferrando Bellamy {number}"));
    for text in [
        "Ferrando Bellamy Quist".into(),
        "Torvaldo Wexlund Quist".into(),
    ]
    .into_iter()
    .chain(others)
    {
        index.add_party(Kind::Person, &[Name { text, weak: false }]);
    }
    let index = index.build();
    let of = |query, party| {
        let found = index.search(query, 1);
        found.iter().find(|it| it.party == party).map(|it| it.score)
    };
    assert!(of("Ferrando Bellamy", 0) < Some(70));
    assert!(of("Torvaldo Wexlund", 1) >= Some(70));
}

proptest::proptest! {
    #[test]
    fn any_name_matches_itself(name in "[\\PC ]{1,40}|[a-c(),;/. ]{1,20}|(ltd|al|to|bank|7|x| ){1,12}") {
        if has_words(&name) {
            proptest::prop_assert!(score(&name, &name, Kind::Unknown) >= 70);
        }
    }
}
