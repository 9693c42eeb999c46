import itertools
import json
import math
import random
import re
from pathlib import Path

import pytest

from kiku.decoder import ModelError
from kiku.decoder.custom.grammar import limits
from kiku.decoder.custom.grammar.parsing import build_phrase_grammar, parse_grammar
from kiku.decoder.text.files import read_text

COFFEE = (Path(__file__).parents[3] / "examples" / "coffee.jsgf").read_text()
JSGF = """#JSGF V1.0;
grammar home;
public <order> = (turn | switch) <state> {state} the café's lights;
<state> = on | off;
"""
PHRASES = "lights on\nthe café's door\n"


def parse_text(text):
    return parse_grammar(text, "g")


def match_sentence(grammar, sentence):
    result = grammar.nfa.match_words(sentence.split())
    assert (result is not None) == grammar.automaton.accepts_words(sentence.split())
    return result


@pytest.mark.parametrize(
    ("rules", "inside", "outside"),
    [
        ("public <s> = a b | c;", ["a b", "c"], ["a c", "a"]),
        ("public <s> = a (b | c) [d];", ["a b", "a c d"], ["a d"]),
        ("public <s> = a b* c+;", ["a c", "a b b c c"], ["a b", "a b a b c"]),
        ('public <s> = "New York" | "say \\"hi\\"";', ["new york", "say hi"], ["new"]),
        ("public <s> = a <NULL> b | c <VOID> | [<VOID>] d;", ["a b", "d"], ["c"]),
        ("public <s> = /1/ a | /0/ b | /2.5e1f/ c;", ["a", "c"], ["b"]),
        ("public <s> = a; public <t> = b; <u> = c;", ["a", "b"], ["c"]),
        ("public <s> = <x> | (<x> and <s>); <x> = a | b;", ["a and b and a"], ["a and"]),
        ("public <s> = a | b <t>; <t> = c <s>;", ["a", "b c b c a"], ["b c", "b a"]),
        ("public <s> = <t> c <t>; <t> = a [<t>];", ["a a c a"], ["a c", "a c a c a"]),
        ("grammar x.y; public <s> = <y.t> <x.y.t>; <t> = a;", ["a a"], ["a"]),
        ("public <s> = <t> <T>; <t> = a; <T> = b;", ["a b"], ["a a"]),
        ("/** @example a */ public <$+(1)> = a /* b; */ c // d;\n;", ["a c"], ["a b c"]),
        ("#JSGF V1.0 UTF-8 en; grammar g; public <s> = 1/2 | public;", ["1/2", "public"], ["1"]),
    ],
)
def test_jsgf_allows_its_sentences_and_no_others(rules, inside, outside):
    grammar = parse_text(rules)
    assert [
        sentence for sentence in inside + outside if match_sentence(grammar, sentence)
    ] == inside


@pytest.mark.parametrize(
    ("body", "sentence", "slots"),
    [
        ("a b {x}", "a b", {"x": "b"}),
        ("(a B {inner}) {outer} {again}", "a b", {"outer": "a B", "again": "a B", "inner": "B"}),
        ("a [b] {x}", "a", {}),
        ("((a | b) {x} [and])+", "a and b a", {"x": "a b a"}),
        ("a [<s> {rest}]", "a a a", {"rest": "a a"}),
        ("[a {first}] [a {second}]", "a", {"first": "a"}),
        ("/1/ a {rare} | /5/ a {usual}", "a", {"usual": "a"}),
        ("tell US {who} | help us {who}", "help us", {"who": "us"}),
        (r"a { two \} words } b {}", "a b", {"two } words": "a"}),
    ],
)
def test_tag_captures_the_preceding_item(body, sentence, slots):
    assert match_sentence(parse_text(f"public <s> = {body};"), sentence).slots == slots


def test_weights_multiply_and_are_relative_to_the_maximum():
    grammar = parse_text("public <s> = (/10/ a | /1/ b) (/0.2/ c | /0.1/ d);")
    weights = [math.exp(match_sentence(grammar, text).log_weight) for text in ("a c", "b c", "b d")]
    assert weights == pytest.approx([1, 0.1, 0.05])
    assert {arc.key: arc.log_weight for arc in grammar.automaton.arcs[0]} == {"a": 0, "b": -2.3}


def generate_expansion(rng, depth, rules):
    """Return a random expansion as JSGF, and as a regular expression over its one-letter words."""
    kind = rng.choice("w" if depth == 0 else "wssccwo*+trn")
    if kind == "w":
        return (letter := rng.choice("abc")), letter
    if kind == "n":
        return rng.choice([("<NULL>", "(?:)"), ("<VOID>", "z")])
    (text, pattern), (other, other_pattern) = (
        generate_expansion(rng, depth - 1, rules) for _ in range(2)
    )
    if kind == "r":
        rules.append(f"<r{len(rules)}> = {other} | {text} <r{len(rules)}>;")
        return f"<r{len(rules) - 1}>", f"(?:(?:{pattern})*{other_pattern})"
    weight = rng.choice(["", "/3/"])
    return {
        "s": (f"({text} {other})", f"(?:{pattern}{other_pattern})"),
        "c": (f"({weight} {text} | {weight and '/1/'} {other})", f"(?:{pattern}|{other_pattern})"),
        "o": (f"[{text}]", f"(?:{pattern}?)"),
        "t": (f"({text} {{t}})", pattern),
    }.get(kind, (f"({text}{kind})", f"(?:{pattern}{kind})"))


def test_random_grammars_agree_with_regular_expressions():
    rng = random.Random(0)
    sentences = [s for length in range(5) for s in itertools.product("abc", repeat=length)]
    for _ in range(150):
        rules = []
        text, pattern = generate_expansion(rng, 3, rules)
        grammar = parse_text(f"public <s> = {text} | d;" + "".join(rules))
        for sentence in sentences:
            expected = re.fullmatch(pattern, "".join(sentence)) is not None
            assert (match_sentence(grammar, " ".join(sentence)) is not None) == expected, (
                text,
                rules,
            )


def test_automaton_shares_prefixes_and_suffixes():
    phrases = map(" ".join, itertools.product("abc", "def", "ghi"))
    assert list(map(len, build_phrase_grammar(phrases).automaton.arcs)) == [3, 3, 3, 0]


@pytest.mark.parametrize("clean", [JSGF, PHRASES])
@pytest.mark.parametrize(
    "encode_text",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace("\n", " \t\n\n").replace(" ", "\u00a0 ").encode("utf-16-be"),
        lambda text: ("# mine\n" + text.replace("\n", " // see <x> = y\n# and this\n")).encode(),
        lambda text: text.replace("'", "’").replace("é", "e\u0301").encode(),
        lambda text: text.upper().replace("{STATE}", "{state}").encode(),
        lambda text: (text + text).encode(),
    ],
)
def test_encoding_and_layout_do_not_change_the_grammar(clean, encode_text, tmp_path):
    (tmp_path / "encode_text").write_bytes(encode_text(clean))
    assert {parse_text(read_text(tmp_path / "encode_text"))} == {parse_text(clean)}


def test_grammars_that_differ_are_not_equal():
    bodies = ["a b", "a | b", "a b {x}", "a b {y}", "a B", "/1/ a | /2/ b", "a+ b"]
    assert len({parse_text(f"public <s> = {body};") for body in bodies}) == len(bodies)


def test_names_of_rules_may_differ_in_case():
    assert match_sentence(parse_text("Public <s> = <Size> <null>; <size> = large;"), "large")


def test_phrases_lose_their_punctuation_and_keep_their_capitals():
    grammar = parse_text('"Call Ann, please!"\ncall ann please\nC# at 5 p.m. # why not\nroom #5?')
    assert match_sentence(grammar, "call ann please").words == ("Call", "Ann", "please")
    assert match_sentence(grammar, "c# at 5 p.m.") and match_sentence(grammar, "room #5")


def test_list_markers_are_stripped():
    assert parse_text("1. lights on\n2) off\n• up\n* 5 down") == parse_text(
        "lights on\noff\nup\n5 down"
    )


def test_list_for_vosk_takes_its_words_in_any_order():
    phrases = ["one two", "three", "[unk]"]
    assert not match_sentence(build_phrase_grammar(phrases), "two one")
    any_order_grammar = build_phrase_grammar(phrases, any_order=True)
    assert (
        match_sentence(any_order_grammar, "one two three").log_weight
        > match_sentence(any_order_grammar, "two one three").log_weight
    )
    assert not match_sentence(any_order_grammar, "unk") and not match_sentence(
        any_order_grammar, "[unk]"
    )


@pytest.mark.parametrize(
    ("line", "expected_error"),
    [
        ("import <com.example.numbers.*>;", "imports are not supported"),
        ("<t> = <missing>;", 'no rule "missing"'),
        ("<t> = <other.s>;", 'no rule "other.s"'),
        ("<s> = b;", "already defined on line 1"),
        ("<t> = a b", '";" is missing'),
        ("<t> = a\npublic <u> = b;", '";" is missing'),
        ("<t> = (a | b;", r'expected "\)" for the "\(" of line 2'),
        ("<t> = a | | b;", "expected a word"),
        ("<t> = [];", "expected a word"),
        ("<t> = {x} a;", "not the tag"),
        ("<t> = a {x;", "tag is not closed"),
        ('<t> = "a;', "quotation is not closed"),
        ("<t = a;", "name is not closed"),
        ("/* a", "comment is not closed"),
        ("<t> = /1/ a | b;", "every alternative"),
        ("<t> = /-1/ a | /nan/ b;", "a weight is a number"),
        ("<t> = /0/ a | /0/ b;", "above zero"),
        ("<NULL> = a;", "cannot be the name"),
        ("public <t> = <t> a | a;", "only as its last item"),
        ("public <t> = a [<t>] b;", "only as its last item"),
        ("#JSGF V2.0;", "only JSGF 1.0"),
        ("turn on the lights", "expected a rule"),
        ("<t> = a\x00;", "not text"),
    ],
)
def test_error_names_its_line(line, expected_error):
    with pytest.raises(ModelError, match=f"^g line 2: .*{expected_error}"):
        parse_text(f"public <s> = a;\n{line}\n<last> = z;")


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("# nothing\n\n[unk]\n", "no phrase"),
        ("<s> = a;", "no rule is public"),
        ("public <s> = <NULL> | a <s> <VOID>;", "only as its last item"),
        ("public <s> = a <s>;", "no sentence"),
        ("yes\nturn (the) fan on", r'line 2: "\(" cannot stand in a phrase'),
        ("yes\nturn [it] on", r'line 2: "\[" cannot stand in a phrase'),
    ],
)
def test_invalid_grammar_is_rejected(text, expected_error):
    with pytest.raises(ModelError, match=expected_error):
        parse_text(text)


def build_rule_chain(count, body):
    rules = (f"<r{n}> = {body.replace('@', f'<r{n + 1}>')};" for n in range(count))
    return f"public {''.join(rules)} <r{count}> = a;"


OVERSIZED = {
    "characters": "a" * (limits.MAX_CHARACTERS + 1),
    "a word is at most": "a" * 101,
    "a tag is at most": f"public <s> = a {{{'x' * 101}}};",
    "nested more than": f"public <s> = {'(' * 10_000} a {')' * 10_000};",
    "operators follow": f"public <s> = a{'*' * 10_000};",
    "use one another": build_rule_chain(60, "a @"),
    "written out": build_rule_chain(40, "@ @"),
    "does not compile": f"public <s> = (a | b)* a {'(a | b) ' * 30};",
    "5,000 states": "a " * 6000,
}


@pytest.mark.parametrize("expected_error", OVERSIZED)
def test_limit_is_enforced(expected_error):
    with pytest.raises(ModelError, match=expected_error):
        parse_text(OVERSIZED[expected_error])


def test_maximum_nesting_depth_compiles():
    depth = limits.MAX_NESTING
    rule = f"public <s> = {'[a ' * depth}{']*{x}*+*+**' * depth};"
    assert match_sentence(parse_text(rule + rule), "a a a")
    assert match_sentence(parse_text(build_rule_chain(depth, "@")), "a")


def test_comment_may_directly_follow_a_word():
    assert match_sentence(parse_text("public <a> = yes// agree\n | no/* refuse */;"), "yes")


def test_mutated_grammars_parse_or_raise_a_one_line_error():
    rng = random.Random(1)
    fragments = [*';=|*+()[]<>{}"/\\#\n\r\t .,’“é\x00\u2028\ud800', "/*", "*/", "//", "/1e999/"]
    fragments += [
        "<order>",
        "<NULL>",
        "<VOID>",
        "public ",
        "import ",
        "grammar ",
        "#JSGF V",
        "[unk]",
    ]
    parsed_count = 0
    for _ in range(1500):
        text = rng.choice([JSGF, JSGF, PHRASES, COFFEE])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(text) + 1)
            fragment = rng.choice([*fragments, text[rng.randrange(len(text) + 1) :][:20]])
            text = text[:start] + fragment + text[start + rng.choice([0, 0, 1, 9]) :]
        try:
            parse_text(text)
            parsed_count += 1
        except ModelError as error:
            assert re.match(r"g( line \d+)?: ", str(error)) and str(error).isprintable()
    assert 100 < parsed_count < 1400


def test_coffee_example_gives_the_slots_of_every_order(corpora):
    grammar = parse_text(COFFEE)
    for slots in json.loads((corpora / "orders" / "slots.json").read_text()).values():
        drink = (slots.get(name, "") for name in ("size", "roast", "numberOfShots", "coffeeDrink"))
        extras = " and ".join(slots[n] for n in ("sugarAmount", "milkAmount") if n in slots)
        order = f"i'd like a {' '.join(drink)} {extras and 'with'} {extras}"
        assert match_sentence(grammar, order).slots == slots


def test_coffee_example_has_every_amount_of_every_ingredient():
    grammar = parse_text(COFFEE)
    milks = ["milk", "cream", "soy milk", "skim milk", "whole milk", "almond milk"]
    amounts = ["", "some ", "a bit of ", "a little bit of ", "a lot of ", "lots of "]
    for amount, ingredient in itertools.product(
        amounts, [*milks, "sugar", "brown sugar", "sweetener"]
    ):
        slot = "milkAmount" if ingredient in milks else "sugarAmount"
        assert (
            match_sentence(grammar, f"latte with {amount}{ingredient}").slots[slot]
            == amount + ingredient
        )
