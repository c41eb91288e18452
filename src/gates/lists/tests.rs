//! Tests of list parsing: each publisher's formats, custom lists, and error messages.

use super::*;

fn entries(files: &[&[u8]]) -> Vec<ListedParty> {
    let files: Vec<_> = files.iter().map(|bytes| parse(bytes).unwrap()).collect();
    merge(files.iter())
}

fn names(file: &str) -> Vec<(String, String)> {
    let entries = entries(&[file.as_bytes()]).into_iter();
    let names = entries.flat_map(|it| {
        it.names
            .into_iter()
            .map(move |name| (it.id.clone(), name.text))
    });
    names.collect()
}

#[test]
fn a_list_saved_by_a_spreadsheet_reads_like_a_clean_one() {
    let clean = entries(&["id,name\n1,Zoë Vorpal\n2,\"Quill, Ltd\"\n".as_bytes()]);
    assert_eq!(clean.len(), 2);
    let tabbed = "\u{feff}ID\tName\r\n1\tZoë Vorpal\r\n2\tQuill, Ltd\r\n";
    let utf16: Vec<u8> = tabbed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [
        &utf16[..],
        b"id;NAME\r\n1;Zo\xeb Vorpal\r\n2;Quill, Ltd",
        "\u{feff}Blocked, by name;;\n;;\n\n Name ;Id;\nZoë\u{a0} Vorpal ;1;\n;;\nQuill, Ltd;2;\n"
            .as_bytes(),
        "sep=;\rid;name\r1;Zoë Vorpal\r2;Quill, Ltd\r".as_bytes(),
        "Name,,\nid,name,type\n1,Zoë Vorpal,\n2,\"Quill, Ltd\",\n".as_bytes(),
        "Name:,Blocked payees\nid,name\n1,Zoë Vorpal\n2,\"Quill, Ltd\"\n".as_bytes(),
        "id,name\n1,ZoÃ« Vorpal\n2,\"Quill, Ltd\"\n".as_bytes(),
        "Name\nid,name\n1,Zoë Vorpal\n2,\"Quill, Ltd\"\n".as_bytes(),
    ] {
        assert_eq!(
            entries(&[saved]),
            clean,
            "{}",
            String::from_utf8_lossy(saved)
        );
    }
}

#[test]
fn in_a_single_column_a_comma_belongs_to_the_name() {
    let name = "Vorpal, Zoe".to_owned();
    assert_eq!(names("name\nVorpal, Zoe\n"), [(name.clone(), name)]);
}

#[test]
fn a_name_in_several_columns_is_joined() {
    for file in [
        "id,Name,Surname\n1,Zoe,Vorpal\n",
        "id,Last Name,first_name\n1,Vorpal,Zoe\n",
        "id,Name,First name\n1,Vorpal,Zoe\n",
        "id,name,surname\n1,Zoe Vorpal,Vorpal\n",
        "id,name,first name,last name\n1,,Zoe,Vorpal\n",
    ] {
        assert_eq!(names(file), [("1".into(), "Zoe Vorpal".into())], "{file}");
    }
}

#[test]
fn aliases_in_columns_are_names() {
    let file = "name,Aliases,AKA 2\nA1,B1; C1|n/a,\"Zed Quill, Zoe Vorpal\"\nD1,-,\"Quill, Ltd\"\n";
    let found: Vec<_> = names(file).into_iter().map(|it| it.1).collect();
    let expected = "A1|B1|C1|Zed Quill, Zoe Vorpal|Zed Quill|Zoe Vorpal|D1|Quill, Ltd";
    assert_eq!(found.join("|"), expected);
}

#[test]
fn a_placeholder_is_not_used_as_an_id() {
    let found = names("id,name\n-,Vorpal\n-,Quill\nN/A,Brask\n");
    let ids: Vec<_> = found.into_iter().map(|it| it.0).collect();
    assert_eq!(ids, ["Vorpal", "Quill", "Brask"]);
}

#[test]
fn another_code_page_is_refused_and_the_western_one_is_read() {
    use encoding_rs::{WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
    for (encoding, name) in [
        (WINDOWS_1251, "Ким Илья"),
        (WINDOWS_1251, "Ли Ян"),
        (WINDOWS_1250, "Łukasz Żołądek"),
        (WINDOWS_1250, "Paweł Vorpal"),
    ] {
        let error = parse(&encoding.encode(&format!("name\n{name}\n")).0).unwrap_err();
        assert!(
            error
                .to_string()
                .starts_with("line 2: the name is in an unknown code page")
        );
    }
    for name in ["Þórður Jääskeläinen", "Conceição Nº 2", "«Cœur à Quill®»"] {
        let read = entries(&[&WINDOWS_1252.encode(&format!("name\n{name}\n")).0]);
        assert_eq!(read[0].names[0].text, name);
    }
}

#[test]
fn an_unreadable_list_names_the_line_and_the_cause() {
    for (file, expected) in [
        ("", "line 1: the file is empty"),
        ("name\n\n", "line 1: the list has no entries"),
        ("who,why\na,b\n", "line 1: this is not an OFAC"),
        (
            "id,name\r\n1,A\r\n\r\n2,Quill, Ltd\r\n",
            "line 4: the row has 3 columns",
        ),
        ("name\nA\n\"B\nC\n", "line 3: a quote is never closed"),
        ("name\n\"A\nB\n\"C\"\n", "line 2: a quote is never closed"),
        (
            "name\nÊîðâàëåâ\n",
            "line 2: the name is in an unknown code page",
        ),
        (
            "name\nA\n??? ????\n",
            "line 3: letters of the name were lost",
        ),
        (
            "name\n?ukasz Vorpal\n",
            "line 2: letters of the name were lost",
        ),
        ("id,name\n1,A\n2,\n", "line 3: the row has no name"),
        ("PK\u{3}\u{4}", "line 1: this is a workbook"),
        (
            "<sdnList>\n<sdnEntry><uid>1</uid></sdnEntry>\n",
            "line 3: the file is cut off",
        ),
        ("<sdnList>\n<sdnEntry></uid>", "line 2: the XML is broken"),
        (
            "<sdnList><sdnEntry><uid>&x;</uid>",
            "line 1: the entity &x; is not expanded",
        ),
        (
            "<!DOCTYPE a [<!ENTITY x \"y\">]><sdnList/>",
            "line 1: a DOCTYPE is not accepted",
        ),
    ] {
        let error = parse(file.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{file:?}: {error}");
    }
}

#[test]
fn ofacs_csv_files_and_its_xml_give_the_same_entry() {
    let wallet = "1Vorpa1Vorpa1Vorpa1Vorpa1Vorpa1xyz";
    let (start, end) = wallet.split_at(9);
    let main = format!(
        "7,\"O'QUILL, Zoe\",\"individual\"{},\"a.k.a. 'ZED'; Digital Currency Address - XBT {start}\"\r\n\u{1a}",
        ",-0- ".repeat(8)
    );
    let comments = format!("7,\"{end}; Gender Female.\"\r\n");
    let aliases = "7,1,\"aka\",\"Q & Z\",-0- \r\n\u{1a}";
    let xml = format!(
        "<sdnList xmlns='urn:x'><sdnEntry><uid>7</uid><firstName>Zoe</firstName>\
         <lastName>O&#39;QUILL</lastName><sdnType>Individual</sdnType><akaList>\
         <aka><category>strong</category><lastName>Q &amp; Z</lastName></aka>\
         <aka><category>weak</category><lastName>ZED</lastName></aka></akaList><idList><id>\
         <idType>Digital Currency Address - XBT</idType><idNumber>{wallet}</idNumber>\
         </id></idList></sdnEntry></sdnList>"
    );
    let from_csv = entries(&[comments.as_bytes(), aliases.as_bytes(), main.as_bytes()]);
    assert_eq!(from_csv, entries(&[xml.as_bytes()]));
    assert_eq!(from_csv[0].wallets, [wallet]);
    assert_eq!(from_csv[0].names.len(), 3);
}

#[test]
fn every_other_publishers_format_gives_its_names() {
    let expected = ["Zoe Vorpal", "Зоя Ворпал"].map(|name| ("X.1".to_owned(), name.to_owned()));
    for file in [
        "Entity_LogicalId;Entity_EU_ReferenceNumber;NameAlias_WholeName\n\
         4;X.1;Zoe Vorpal\n4;X.1;\n4;X.1;Зоя Ворпал\n",
        "<export><sanctionEntity euReferenceNumber='X.1'><nameAlias firstName='Zoe' \
         lastName='Vorpal'/><nameAlias wholeName='Зоя Ворпал'/></sanctionEntity></export>",
        "Report Date: 1-Jan-2026\nUnique ID,Name 6,Name 1,Name non-latin script\n\
         X.1,Vorpal,Zoe,Зоя Ворпал\n",
        "Last Updated,1/1/2020\nName 6,Name 1,Group ID\nVorpal,Zoe,X.1\nВорпал,Зоя,X.1\n",
        "<Designations><Designation><UniqueID>X.1</UniqueID><Names><Name><Name1>Zoe </Name1>\
         <Name6>Vorpal</Name6></Name></Names><NonLatinNames><NonLatinName><NameNonLatinScript>\
         Зоя Ворпал</NameNonLatinScript></NonLatinName></NonLatinNames></Designation></Designations>",
        "<CONSOLIDATED_LIST><INDIVIDUALS><INDIVIDUAL><REFERENCE_NUMBER>X.1</REFERENCE_NUMBER>\
         <FIRST_NAME>Zoe</FIRST_NAME><SECOND_NAME>Vorpal</SECOND_NAME><INDIVIDUAL_ALIAS>\
         <ALIAS_NAME/></INDIVIDUAL_ALIAS><INDIVIDUAL_ALIAS><ALIAS_NAME>Зоя Ворпал</ALIAS_NAME>\
         </INDIVIDUAL_ALIAS></INDIVIDUAL></INDIVIDUALS></CONSOLIDATED_LIST>",
    ] {
        assert_eq!(names(file), expected, "{file}");
    }
}
