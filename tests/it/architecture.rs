//! Holds the source to the layers that docs/architecture.md describes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

/// A file of `src/`, without its tests, comments and string literals.
struct Source {
    /// Such as `["authority", "tokens", "exchange"]`.
    module: Vec<String>,
    text: String,
    code: String,
}

type Graph = BTreeMap<String, BTreeSet<String>>;

static SOURCES: LazyLock<Vec<Source>> = LazyLock::new(|| {
    let mut sources = Vec::new();
    collect(&root().join("src"), &[], &mut sources);
    sources
});

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn collect(folder: &Path, parent: &[String], sources: &mut Vec<Source>) {
    let declaring = [
        folder.join("mod.rs"),
        folder.join("lib.rs"),
        folder.with_extension("rs"),
    ];
    let declarations = declaring.iter().find_map(|it| fs::read_to_string(it).ok());
    let for_tests = Regex::new(r"#\[cfg\([^\]]*\btest\b[^\]]*\]\s*(?:pub )?mod (\w+);").unwrap();
    let for_tests: Vec<_> = for_tests
        .captures_iter(declarations.as_deref().unwrap_or_default())
        .map(|found| found[1].to_owned())
        .collect();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if for_tests.contains(&name) || ["lib", "main"].contains(&name.as_str()) {
            continue;
        }
        let mut module = parent.to_vec();
        module.extend((name != "mod").then_some(name));
        if path.is_dir() {
            collect(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.push(Source::new(module, fs::read_to_string(&path).unwrap()));
        }
    }
}

impl Source {
    fn new(module: Vec<String>, text: String) -> Self {
        static NOT_CODE: LazyLock<Regex> = LazyLock::new(|| {
            let tests = r"#\[cfg\(test\)\]\nmod \w+ \{.*";
            let literals = r##"r#".*?"#|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'"##;
            Regex::new(&format!(r"(?s){tests}|//[^\n]*|{literals}|pub\([^)]*\)")).unwrap()
        });
        let code = NOT_CODE.replace_all(&text, " ").into_owned();
        Self { module, text, code }
    }

    /// Each path that starts with `crate` or `super`, as a path from the crate's root.
    fn imports(&self) -> Vec<Vec<String>> {
        static PATH: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r"\b(?:crate|super)(?:::\w+)*::(?:\{[^;]*\}|\w+|\*)").unwrap()
        });
        let paths = PATH.find_iter(&self.code);
        let paths = paths.flat_map(|found| expand_braces(found.as_str()));
        paths.map(|path| self.resolve(&path)).collect()
    }

    fn resolve(&self, path: &str) -> Vec<String> {
        let mut resolved = self.module.clone();
        for part in path.split("::") {
            match part {
                "crate" => resolved.clear(),
                "super" => drop(resolved.pop()),
                name => resolved.push(name.to_owned()),
            }
        }
        resolved
    }
}

/// `a::{b, c::{d}}` as `a::b` and `a::c::d`.
fn expand_braces(tree: &str) -> Vec<String> {
    let (mut paths, mut prefixes, mut path) = (Vec::new(), Vec::<String>::new(), String::new());
    for character in tree.chars().chain([',']) {
        match character {
            '{' => prefixes.push(std::mem::take(&mut path)),
            ',' | '}' => {
                if !path.is_empty() {
                    paths.push(prefixes.concat() + &std::mem::take(&mut path));
                }
                if character == '}' {
                    prefixes.pop();
                }
            }
            space if space.is_whitespace() => {}
            other => path.push(other),
        }
    }
    paths
}

/// The table under "Layers": each module of its first column, with those of its last.
fn allowed_imports() -> Graph {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let section = page.split("\n## ").find(|it| it.starts_with("Layers"));
    let names = |cell: &str| -> BTreeSet<String> {
        let quoted = cell.split('`').skip(1).step_by(2);
        let name = |it: &str| it.trim_end_matches(".rs").trim_end_matches('/').to_owned();
        quoted.map(name).collect()
    };
    let mut table = Graph::new();
    for row in section.unwrap().lines().filter(|it| it.starts_with("| `")) {
        let cells: Vec<_> = row.trim_matches('|').split('|').collect();
        for module in names(cells[0]) {
            table.insert(module, names(cells[cells.len() - 1]));
        }
    }
    table
}

/// Which child of `parent` imports which. What `parent` itself defines counts as the child `mod`.
fn graph_under(parent: &[&str]) -> Graph {
    let child = |path: &[String]| {
        let is_inside = path.len() >= parent.len() && path[..parent.len()] == *parent;
        let name = path.get(parent.len());
        let is_module = |name: &&String| {
            let mut modules = SOURCES.iter().map(|source| &source.module);
            modules.any(|it| {
                it.starts_with(&path[..parent.len()]) && it.get(parent.len()) == Some(name)
            })
        };
        is_inside.then(|| name.filter(is_module).map_or("mod".into(), Clone::clone))
    };
    let mut graph = Graph::new();
    for source in SOURCES.iter() {
        let Some(from) = child(&source.module) else {
            continue;
        };
        let imports = source.imports();
        let others = imports.iter().filter_map(|path| child(path));
        let edges = graph.entry(from.clone()).or_default();
        edges.extend(others.filter(|to| *to != from));
        if from != "mod" {
            graph.entry("mod".into()).or_default().insert(from);
        }
    }
    graph
}

/// The modules that are in a cycle, or that import one.
fn in_cycles(mut graph: Graph) -> Graph {
    loop {
        let left: BTreeSet<_> = graph.keys().cloned().collect();
        graph.retain(|_, imports| {
            imports.retain(|to| left.contains(to));
            !imports.is_empty()
        });
        if graph.len() == left.len() {
            return graph;
        }
    }
}

#[test]
fn each_module_imports_only_what_the_table_of_layers_allows() {
    let table = allowed_imports();
    let is_helper =
        |name: &str| !table.contains_key(name) && root().join(format!("src/{name}.rs")).is_file();
    let mut faults = BTreeSet::new();
    for source in SOURCES.iter() {
        let from = &source.module[0];
        if !table.contains_key(from) && !is_helper(from) {
            faults.insert(format!("src/{from}/ has no row"));
        }
        for path in source.imports() {
            let to = &path[0];
            let is_allowed = table.get(from).is_some_and(|allowed| allowed.contains(to));
            if to != from && !is_allowed && !is_helper(to) {
                faults.insert(format!("{} imports {to}", source.module.join("::")));
            }
        }
    }
    assert!(faults.is_empty(), "see docs/architecture.md: {faults:#?}");
}

#[test]
fn the_table_of_layers_has_no_cycle() {
    assert_eq!(in_cycles(allowed_imports()), Graph::new());
}

#[test]
fn there_is_no_cycle_among_the_services_or_in_the_console() {
    let mut services = graph_under(&["authority"]);
    // It is the constructor of `Authority`, and so a part of `mod.rs`.
    services.remove("wiring");
    assert!(services["actions"].contains("credentials"));
    assert_eq!(in_cycles(services), Graph::new());
    assert_eq!(in_cycles(graph_under(&["console"])), Graph::new());
}

#[test]
fn only_the_model_names_stored_records() {
    let new_key = Regex::new(r"\bKey::(<[^(]*>::)?new\(").unwrap();
    let without_hmac_keys = |source: &Source| source.code.replace("hmac::Key", "");
    for source in SOURCES.iter() {
        let may = ["model", "txn"].contains(&source.module[0].as_str());
        let module = source.module.join("::");
        assert!(
            may || !new_key.is_match(&without_hmac_keys(source)),
            "{module}"
        );
    }
}

#[test]
fn each_module_starts_by_saying_what_it_is_for() {
    for source in SOURCES.iter() {
        let module = source.module.join("::");
        assert!(source.text.starts_with("//! "), "{module}");
    }
}

#[test]
fn imports_are_found_however_they_are_written() {
    let module = vec!["trust".into(), "score".into()];
    let text = "use super::super::{store, txn::{Key}}; // crate::api\nfn f() { crate::model::x() }";
    let imports = Source::new(module, text.into()).imports();
    let paths: Vec<_> = imports.iter().map(|path| path.join("::")).collect();
    assert_eq!(paths, ["store", "txn::Key", "model::x"]);
}
