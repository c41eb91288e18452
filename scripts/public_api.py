#!/usr/bin/env python3
"""Checks the public API of the library, `attp::guard`, against tests/public-api.txt.

The listing has one line for each promise to a user of the crate. A line that is gone or changed
is a break. A new line is an addition, which --update records.

The lines come from rustdoc's JSON. They leave out what a user cannot depend on: private modules,
the names of arguments and type parameters, and where a bound is written. Whether a returned future
is Send is not in that JSON, so tests/guard_futures.rs checks it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
LISTING = ROOT / "tests/public-api.txt"
HEADER = "# The public API of the library. scripts/public_api.py checks and updates this file.\n"

# What Rust 1.95 writes. The format is unstable, and a later one may mean something else.
FORMAT_VERSION = 57
JSON_OPTIONS = ["-Zunstable-options", "--output-format=json"]
# rustdoc also reports unstable auto traits, which no user can name.
AUTO_TRAITS = {"Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"}
# The exit status that scripts/test counts as a skipped check.
SKIPPED = 77

Json = Any


class UnknownFormat(Exception):
    """rustdoc wrote a version of its JSON that this script does not read."""


def tagged(value: Json) -> tuple[str, Json]:
    """Splits a Rust enum, as serde writes it, into its variant and its content."""
    if isinstance(value, str):
        return value, None
    [(tag, content)] = value.items()
    return tag, content


def enclosed(before: str, parts: Iterable[str], after: str = "") -> str:
    """A comma-separated list between two marks, or nothing if the list is empty."""
    text = ", ".join(parts)
    return f"{before}{text}{after}" if text else ""


class Crate:
    """rustdoc's description of a crate, with the paths by which a user can name its items."""

    def __init__(self, document: Json) -> None:
        if document["format_version"] != FORMAT_VERSION:
            raise UnknownFormat(document["format_version"])
        self.document = document
        root = self.item(document["root"])
        self.exports = sorted(self.walk(root, root["name"]), key=lambda export: export[0])
        self.public_paths = {item["id"]: path for path, item in reversed(self.exports)}

    def item(self, item_id: int) -> Json:
        return self.document["index"][str(item_id)]

    def walk(self, module: Json, path: str) -> Iterator[tuple[str, Json]]:
        for item in map(self.item, module["inner"]["module"]["items"]):
            name = item["name"]
            if use := item["inner"].get("use"):
                if str(use["id"]) not in self.document["index"]:
                    yield f"{path}::{use['name']}", item
                    continue
                name, item = use["name"], self.item(use["id"])
                if use["is_glob"]:
                    yield from self.walk(item, path)
                    continue
            yield f"{path}::{name}", item
            if "module" in item["inner"]:
                yield from self.walk(item, f"{path}::{name}")

    def path_of(self, item_id: int) -> str:
        if item_id in self.public_paths:
            return self.public_paths[item_id]
        crate, *modules, name = self.document["paths"][str(item_id)]["path"]
        if crate in ("core", "alloc", "std"):
            return "::".join(["std", *modules[:1], name])
        # The modules in between may be private, and move in any release.
        return f"{crate}::{name}"

    def lines(self) -> set[str]:
        return {line for path, item in self.exports for line in Printer(self).item(path, item)}


class Printer:
    """Writes items and types as text, with generic parameters named by their position."""

    def __init__(self, crate: Crate, names: dict[str, str] | None = None) -> None:
        self.crate = crate
        self.names = names or {}

    def with_parameters(self, parameters: Json) -> "Printer":
        names = dict(self.names)
        for parameter in parameters:
            if not parameter["kind"].get("type", {}).get("is_synthetic"):
                mark = "'l" if "lifetime" in parameter["kind"] else "T"
                names[parameter["name"]] = f"{mark}{len(names)}"
        return Printer(self.crate, names)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def item(self, path: str, item: Json, context: str = "") -> Iterator[str]:
        """The lines of an item and its members. `context` is the header of a generic impl."""
        kind, inner = tagged(item["inner"])
        generics = inner.get("generics") if isinstance(inner, dict) else None
        scope = self.with_parameters(generics["params"]) if generics else self
        parameters, where = scope.generics(generics) if generics else ("", "")
        head = f"{context}{path}{parameters}"
        match kind:
            case "module":
                yield f"{head}: mod"
            case "use":
                yield f"{head}: use {self.crate.path_of(inner['id'])}"
            case "function":
                yield f"{head}: {scope.function(inner)}{where}"
            case "constant" | "assoc_const":
                yield f"{head}: const {scope.type(inner['type'])}"
            case "static":
                yield f"{head}: static {scope.type(inner['type'])}"
            case "struct_field":
                yield f"{head}: field {scope.type(inner)}"
            case "type_alias" | "assoc_type":
                bounds = f": {scope.bounds(inner['bounds'])}" if inner.get("bounds") else ""
                value = f" = {scope.type(inner['type'])}" if inner["type"] else ""
                yield f"{head}: type{bounds}{value}{where}"
            case "struct" | "variant" | "enum" | "trait":
                shape, members = scope.shape(item)
                yield f"{head}: {kind}{shape}{where}"
                for member in members:
                    yield from scope.item(f"{path}::{member['name']}", member)
                for impl_id in inner.get("impls", inner.get("implementations", [])):
                    yield from self.impl(path, self.crate.item(impl_id)["inner"]["impl"])
            case _:
                raise NotImplementedError(f"{path} is a {kind}, which this script cannot list")

    def shape(self, item: Json) -> tuple[str, list[Json]]:
        """The members of a type or trait, and a summary that changes if a new one is a break."""
        kind, inner = tagged(item["inner"])
        if kind == "trait":
            members = [self.crate.item(member) for member in inner["items"]]
            required = sorted(member["name"] for member in members if is_required(member))
            supertraits = f": {self.bounds(inner['bounds'])}" if inner["bounds"] else ""
            dyn = " (dyn compatible)" if inner["is_dyn_compatible"] else ""
            return f"{supertraits}{dyn}{enclosed(' requiring ', required)}", members

        marks = (" { ", " }")
        if kind == "enum":
            ids, has_private = inner["variants"], inner["has_stripped_variants"]
        else:
            form, fields = tagged(inner["kind"])
            if fields is None:
                ids, has_private = [], False
            elif form == "tuple":
                ids = [field for field in fields if field is not None]
                has_private, marks = None in fields, ("(", ")")
            else:
                ids, has_private = fields["fields"], fields["has_stripped_fields"]
        members = [self.crate.item(member) for member in ids]
        if has_private or "non_exhaustive" in item["attrs"]:
            return " { .. }", members
        return enclosed(marks[0], sorted(member["name"] for member in members), marks[1]), members

    def impl(self, path: str, impl: Json) -> Iterator[str]:
        # A blanket impl follows from the other lines. Gaining an auto trait breaks nobody.
        if impl["blanket_impl"] or impl["is_negative"]:
            return
        scope = self.with_parameters(impl["generics"]["params"])
        parameters, where = scope.generics(impl["generics"])
        members = [self.crate.item(member) for member in impl["items"]]
        target = scope.type(impl["for"])
        if impl["trait"] is None:
            context = f"impl{parameters} {target}{where} => " if target != path else ""
            for member in members:
                yield from scope.item(f"{path}::{member['name']}", member, context)
            return
        trait = scope.path(impl["trait"])
        if impl["is_synthetic"] and trait.rpartition("::")[2] not in AUTO_TRAITS:
            return
        types = sorted(
            f"{member['name']} = {scope.type(member['inner']['assoc_type']['type'])}"
            for member in members
            if "assoc_type" in member["inner"]
        )
        subject = f" for {target}" if target != path else ""
        yield f"{path}: impl{parameters} {trait}{subject}{where}{enclosed(' { ', types, ' }')}"

    def function(self, function: Json) -> str:
        header, signature = function["header"], function["sig"]
        qualifiers = "".join(f"{it} " for it in ("const", "async", "unsafe") if header[f"is_{it}"])
        inputs = ", ".join(
            ("self: " if name == "self" else "") + self.type(input_type)
            for name, input_type in signature["inputs"]
        )
        return f"{qualifiers}fn({inputs}){self.output(signature['output'])}"

    def output(self, output: Json) -> str:
        return f" -> {self.type(output)}" if output else ""

    def generics(self, generics: Json) -> tuple[str, str]:
        """The list of parameters, and every bound on them as one sorted where clause."""
        parameters: list[str] = []
        bounds: set[str] = set()
        for parameter in generics["params"]:
            kind, inner = tagged(parameter["kind"])
            # The parameter behind an `impl Trait` argument, which the argument already shows.
            if inner.get("is_synthetic"):
                continue
            text = name = self.name(parameter["name"])
            bounds.update(f"{name}: {self.bound(it)}" for it in inner.get("bounds", []))
            bounds.update(f"{name}: {self.name(it)}" for it in inner.get("outlives", []))
            if kind == "const":
                text = f"const {name}: {self.type(inner['type'])}"
            if default := inner.get("default"):
                text += f" = {default if kind == 'const' else self.type(default)}"
            parameters.append(text)
        for kind, inner in map(tagged, generics["where_predicates"]):
            if kind == "lifetime_predicate":
                name = self.name(inner["lifetime"])
                bounds.update(f"{name}: {self.name(it)}" for it in inner["outlives"])
            else:
                scope = self.with_parameters(inner["generic_params"])
                subject = scope.type(inner["type"])
                bounds.update(f"{subject}: {scope.bound(it)}" for it in inner["bounds"])
        return enclosed("<", parameters, ">"), enclosed(" where ", sorted(bounds))

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def bound(self, bound: Json) -> str:
        kind, inner = tagged(bound)
        if kind == "outlives":
            return self.name(inner)
        if kind == "use":
            return f"use<{', '.join(self.name(tagged(it)[1]) for it in inner)}>"
        return ("?" if inner["modifier"] == "maybe" else "") + self.trait(inner)

    def trait(self, reference: Json) -> str:
        return self.with_parameters(reference["generic_params"]).path(reference["trait"])

    def path(self, path: Json) -> str:
        return self.crate.path_of(path["id"]) + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        kind, inner = tagged(arguments)
        if kind == "parenthesized":
            return f"({', '.join(map(self.type, inner['inputs']))}){self.output(inner['output'])}"
        parts = [self.term(argument) for argument in inner["args"]]
        for constraint in inner["constraints"]:
            relation, value = tagged(constraint["binding"])
            text = f" = {self.term(value)}" if relation == "equality" else f": {self.bounds(value)}"
            parts.append(constraint["name"] + text)
        return enclosed("<", parts, ">")

    def term(self, term: Json) -> str:
        kind, inner = tagged(term)
        if kind == "type":
            return self.type(inner)
        return self.name(inner if kind == "lifetime" else inner["expr"])

    def type(self, value: Json) -> str:
        kind, inner = tagged(value)
        match kind:
            case "resolved_path":
                return self.path(inner)
            case "generic" | "primitive":
                return self.name(inner)
            case "tuple":
                return f"({', '.join(map(self.type, inner))}{',' if len(inner) == 1 else ''})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {self.name(inner['len'])}]"
            case "borrowed_ref":
                lifetime = f"{self.name(inner['lifetime'])} " if inner["lifetime"] else ""
                return (
                    f"&{lifetime}{'mut ' if inner['is_mutable'] else ''}{self.type(inner['type'])}"
                )
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                lifetime = f" + {self.name(inner['lifetime'])}" if inner["lifetime"] else ""
                return f"dyn {' + '.join(sorted(map(self.trait, inner['traits'])))}{lifetime}"
            case "function_pointer":
                return self.with_parameters(inner["generic_params"]).function(inner)
            case "qualified_path":
                trait = f" as {self.crate.path_of(inner['trait']['id'])}" if inner["trait"] else ""
                name = inner["name"] + self.arguments(inner["args"])
                return f"<{self.type(inner['self_type'])}{trait}>::{name}"
            case _:
                raise NotImplementedError(f"this script cannot list a type of the kind {kind}")


def is_required(member: Json) -> bool:
    """Whether each implementation of a trait must define this member."""
    kind, inner = tagged(member["inner"])
    return not inner[{"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]]


def run_rustdoc() -> Json:
    """The JSON of the library as a guard's user builds it, without the `server` feature."""
    with tempfile.TemporaryDirectory() as folder:
        # RUSTC_BOOTSTRAP lets a stable rustdoc write JSON. Only rustdoc gets it: if cargo did,
        # it would build the dependencies again.
        wrapper = Path(folder, "rustdoc")
        wrapper.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n')
        wrapper.chmod(0o755)
        command = ["cargo", "rustdoc", "--locked", "--lib", "--no-default-features"]
        environment = os.environ | {"RUSTDOC": str(wrapper)}
        subprocess.run([*command, "--", *JSON_OPTIONS], cwd=ROOT, env=environment, check=True)
    command = ["cargo", "metadata", "--no-deps", "--format-version=1"]
    target = json.loads(subprocess.check_output(command, cwd=ROOT))["target_directory"]
    return json.loads(Path(target, "doc/attp.json").read_bytes())


def compare(current: set[str], listing: Path, update: bool, allow_breaks: bool) -> int:
    """Prints how `current` differs from the listing, and returns the exit status."""
    listed = {line for line in listing.read_text().splitlines() if not line.startswith("#")}
    broken, added = listed - current, current - listed
    for line in sorted(broken | added):
        print("-" if line in broken else "+", line)
    if broken and not allow_breaks:
        print("The lines marked - break the public API. Restore them, or, for a release that")
        print("may break its users, run: scripts/public_api.py --update --allow-breaks")
        return 1
    if update:
        listing.write_text(HEADER + "".join(f"{line}\n" for line in sorted(current)))
    elif added:
        print("The public API has grown. If that is meant, run: scripts/public_api.py --update")
        return 1
    print(f"{listing.name} matches the public API: {len(current)} lines.")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--update", action="store_true", help="record additions in the listing")
    parser.add_argument("--allow-breaks", action="store_true", help="record breaks too")
    options = parser.parse_args()
    if options.allow_breaks and not options.update:
        parser.error("--allow-breaks needs --update")
    try:
        current = Crate(run_rustdoc()).lines()
    except subprocess.CalledProcessError:
        return 1
    except UnknownFormat as found:
        print(f"This needs Rust 1.95: rustdoc wrote JSON format {found}, not {FORMAT_VERSION}.")
        return SKIPPED
    return compare(current, LISTING, options.update, options.allow_breaks)


if __name__ == "__main__":
    sys.exit(main())
