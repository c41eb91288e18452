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
