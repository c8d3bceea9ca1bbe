"""A value reaches its program as the same text, and never as code or an option."""

import random
import subprocess

import pytest

from keyturn.ops.terraform import Untranslatable
from tests.ops.terraform.samples import WHOLE, Translated, add_recorder, matching, source, variable
from tests.support.processes import program

# Each command prints what stands beside it, with the value for §. `ls` and `lsof` are recorders.
QUOTINGS = {
    "bare": ("ls a §", "<a><§>"),
    "inside a bare word": ("ls a§b --x=§", "<a§b><--x=§>"),
    "double": ('ls "§" "a§b"', "<§><a§b>"),
    "single": ("ls '§' 'a§b§'", "<§><a§b§>"),
    "single, beside specials": ("printf %s '$a\\§\"`'", '$a\\§"`'),
    "double, beside expansions": ('a=1; printf %s "$a §[$a]\\\\§"', "1 §[1]\\§"),
    "test": ('if [ "§" = \'§\' ] && [ -n "§" ]; then ls §; fi', "<§>"),
    "comment": ("ls § # §", "<§>"),
    "a program that takes words": ("lsof §", "<§>"),
    "assignment": ('a=§; b="-x §"; ls "$a" "$b"', "<§><-x §>"),
    "sh -c, single": ("sh -c 'ls § \"§\"'", "<§><§>"),
    "sh -c, double": ("bash -ec \"ls § '§'\"", "<§><§>"),
    "sh -c, twice": ("sh -c \"sh -c 'ls §'\"", "<§>"),
    "kubectl exec": ("kubectl exec § -- sh -c 'ls \"§\"'", "<§>"),
    "kubectl exec, kept": ('K="kubectl exec § --"; $K ls §', "<§>"),
    "awk string": ('awk \'BEGIN { printf "%s", "§" }\'', "§"),
    "awk variable": ("awk -v a=§ 'BEGIN { print a }'", "§\n"),
    "awk pattern": ("echo a§ | awk '/a§/'", "a§\n"),
    "sed": ("echo a | sed 's/a/§/'", "§\n"),
    "arithmetic": ('ls $((§ + 0)) "$(( § ))"', "<§><§>"),
    "jq string": ("jq -n -r '\"§\"'", "§\n"),
    "jq argument": ("jq -n -r --arg a § '$a'", "§\n"),
}
TAKE_ANY_TEXT = list(QUOTINGS)[:8]
PIECES = [
    *"abZ079_./:@-+=,%^ \t\n\r'\"\\`$&|;<>(){}[]*?!#~\x01\x7f\u00e9\u202e\U0001f600",
    *("$(>ran)", "`>ran`", ";>ran;", "a[$(>ran)]", "\nEND\n", "$a", "${a}", "--help", ".."),
]


@pytest.mark.parametrize("quoting", QUOTINGS)
def test_any_accepted_value_reaches_the_program_as_the_same_text(quoting, tmp_path):
    command, expected = QUOTINGS[quoting]
    if "jq" in quoting:
        program("jq")
    add_recorder(tmp_path, "ls", "lsof")
    (tmp_path / "kubectl").write_text('#!/bin/sh\nshift 3\nexec "$@"\n')
    (tmp_path / "kubectl").chmod(0o755)
    translated = Translated(source(command, variable("X", 'var.X != ""')))
    pieces = [piece for piece in PIECES if translated.accepts(f"7{piece}7")]
    assert (pieces == PIECES) == (quoting in [*TAKE_ANY_TEXT, "jq argument"])
    chance = random.Random(quoting)
    drawn = ["".join(chance.choices(pieces, k=chance.randint(1, 8))) for _ in range(8)]
    values = [value for value in ["7" + "".join(pieces) + "7", *drawn] if translated.accepts(value)]
    if quoting == "arithmetic":  # A leading 0 means octal, under Terraform too.
        values = [f"1{value}" for value in values]
    assert len(values) > 4
    for value in values:
        assert translated.run(tmp_path, X=value) == expected.replace("§", value)
    assert not (tmp_path / "ran").exists()


def test_every_translation_passes_shellcheck(tmp_path):
    commands = [command for command, _ in QUOTINGS.values()]
    for index, text in enumerate([WHOLE, *map(source, commands)]):
        (tmp_path / f"{index}.sh").write_text(Translated(text).script)
    subprocess.run([program("shellcheck"), "--severity=error", *tmp_path.iterdir()], check=True)


@pytest.mark.parametrize(
    ("command", "good", "bad"),
    [
        ("kubectl delete pod §", "web-0", ["--all", "-A", "a b"]),
        ("kubectl get pods -l §", "a!=b,c in (d)", ["-A"]),
        ("cat '§'", "a -b", ["-n", "-"]),
        ('a=/srv; cat "$a/§"', "a", ["../a"]),
        ("cat --number=§", "-1", []),
        ("tail §", "a+", ["+5", "-f"]),
        ("cat /srv/§", "a.b/c", ["../a", "a/../../b", ".."]),
        ("cat /srv/.§", "a", ["./a"]),
        ("lsof §", "http://a/b", ["@a", "-K", "a b"]),
        ("aws s3api list-objects --bucket §", "a.b", ["file://a", "fileb://a"]),
        ("tctl workflow list --query 'id = \"§\"'", "a-1", ['a" or "1', "a b"]),
        ("sudo timeout 5 sh -c 'cat §'", "a", ["-n", "a;b", "$a", "a b"]),
        ("printf §", "a", ["%n", "-v"]),
        ('for a in §; do ls "$a"; done', "a", ["-l", "*"]),
        ('a=§; cat "/srv/$a"', "a", ["../a"]),
        ('ls "$(kubectl get pods -l §)"', "a", ["a b"]),
        ("echo § | sort", "a", ["a\nb"]),
        ("basename '§' | sort", "a", ["x/-v a[$(touch${IFS}P)]"]),
        ("echo '§-n' a", "a", [""]),
        ("sh -c 'echo §-n a'", "a", [""]),
        ('a="-c §-n"; kubectl logs p $a', "a", [""]),
        ("[ -n § ]", "a", [""]),
        ("awk '$1 ~ /§/'", "a.b", ["a/b", "a\\"]),
        ("sed -n '/§/p'", "a", ["a/w", "a;e"]),
        ("[ § -gt 1 ]", "12", ["a", "a[1]", ""]),
        ("ls $((§ + 1))", "12", ["a", "-1"]),
        ("printf § §", "a", [""]),
    ],
)
def test_a_pattern_is_narrowed_for_its_place_and_says_so(command, good, bad):
    translated = Translated(source(command))
    assert translated.accepts(good)
    assert [value for value in bad if translated.accepts(value)] == []
    assert ("narrowed" in translated.header["variables"]["X"]["description"]) == bool(bad)
    assert any("X is narrowed" in warning for warning in translated.warnings) == bool(bad)


@pytest.mark.parametrize(
    "command",
    [
        *("§", "/bin/§ a", "sudo §", "timeout 5 §", "env A=b §", "sudo -u a ls §", "$tool §"),
        *("eval §", "eval 'echo §'", "source §", ". §", "trap 'ls §' EXIT", "ssh host ls §"),
        *("sh §", "sh -c §", "sh -c 'ls; §'", "sh -c 'eval §'", 'sh -c "ls $a §"', "bash -c -- §"),
        *("kubectl exec p -- §", "kubectl exec p -- sh -c '§'", "kubectl exec p §"),
        *("K='kubectl exec p --'; $K §", "K='kubectl exec p -- § --'; $K ls", "kubectl § pod"),
        *("python3.12 -c 'print(\"§\")'", "node -e §", "psql -c 'select §'", "tool -e §"),
        *("tool python3 §", "docker exec c §", "find . -exec § ';'", "xargs §", "aws ec2 §"),
        *("awk §", "awk '{ print § }'", "awk 'BEGIN { system(\"§\") }'", "awk -f § a"),
        *("awk '{ print | \"§\" }'", "awk '/\"/ { print § }'", "awk '{ print 1 /§/ 2 }'"),
        *("sed §", "sed 's/a/§/e'", "sed 's/a/b/§'", "sed -e p -e §", "jq .§", "jq '\"\\(§)\"'"),
        *("echo § | sh", "echo § > a; sh a", "echo § > a; ./a", "exec > a; echo §; sh a"),
        *("sh <<END\nls §\nEND", "cat <<END | sh\n§\nEND", "sh <<< §", "$(echo §)"),
        *("a=§; $a", "a=§; eval $a", 'a=§; sh -c "$a"', "a=§; ls $((a))", "a=§; [[ $a -eq 1 ]]"),
        *("a=§; ls -$a", "a=§; ls $${!a}", 'a=§; awk "$a"', "f() { $1; }; f §", "set -- §; $1"),
        *("sh -c '$1' _ §", "for a in §; do $a; done", "read §", "printf -v § a", "test -v §"),
        *("LD_PRELOAD=§ ls", "export A=§", "PATH=§", "§=1", "a=(§)", "[[ a =~ § ]]"),
        *("ls -§", "ls --§", "ls -a§", "a='-§'", "sh -c 'ls -§'"),
        *("ls $${a:-§}", "ls `ls §`", "ls $'§'", "ls \\§", "ls $a§", "ls {a,§}", "ls ~§"),
        *("sh >a -c §", "case a in §) ;; esac", "cat <<END\n$(ls §)\nEND", "ls >&§", "ls -\\\n§"),
    ],
)
def test_a_value_that_could_be_code_or_an_option_is_refused(command):
    with pytest.raises(Untranslatable, match=r"sample.tensor9.tf: line [45]: X c"):
        Translated(source(command))


@pytest.mark.parametrize(
    ("command", "construct"),
    [
        ("x=§; echo $(( $${x} ))", "arithmetic expansion"),
        ('x=§; echo $(( "$x" + 1 ))', "arithmetic expansion"),
        ("echo $(( $(echo §) + 1 ))", "arithmetic expansion"),
        ("x=§; [[ x -gt 1 ]]", "test command"),
        ("x=§; OPTIND=$x", "a variable that the shell or a program reads: `OPTIND="),
        ("x=§; cat <<E\n$((x+1))\nE", "heredoc"),
        (">f echo '§'; sh f", "file redirect: `>f`"),
        (">f cat <<E\n§\nE\nsh f", "file redirect: `>f`"),
        ("basename '§' | while read x; do [ $x ]; done", "while statement"),
        ("x=$(basename '§')", "other than aws, date, kubectl"),
        ("x=$(kubectl exec p -- basename '§')", "a program that may print it"),
        ("sh -c 'cat <<E\n§\n${var.Y} P\nE'", "heredoc"),
        ("eval echo a\\\n#§", "a # that may not begin a comment"),
        ("echo '§'; eval \"$_\"", "not known to be safe: `eval"),
        ("echo '§'; echo $(( _ ))", "arithmetic expansion"),
        ("echo '§'; $_", "not known to be safe: `$_`"),
        ("echo '§'; ls \"$_\"", "not simply a variable of its own"),
        ("sh < '§'", "not known to be safe: `sh`"),
        ("cp '§' f; sh f", "not known to be safe: `cp"),
        ("x=§; find . -exec $x P \\;", "not known to be safe: `find"),
        ("x=§; export BASH_ENV=$x; bash -c echo", "declaration command"),
        ("hash -p § ls; ls P", "not known to be safe: `hash"),
        ("cat() { sh; }; cat <<E\n§\nE", "function definition"),
        ("for PATH in §; do ls; done", "a variable that the shell or a program reads"),
        ("x=§; PATH=$x", "a variable that the shell or a program reads"),
        ("x=§; EDITOR=$x", "a capital letter"),
        ("find . -okdir § \\;", "not known to be safe: `find"),
        ("sort --compress-program=§ f", "not known to be safe: `sort"),
        ("printf %n §", "not known to be safe: `printf"),
        ("echo a > §", "file redirect"),
        ('x=§; node -e "$x"', "runs node"),
        ('K="kubectl exec § --"; node -e "$K"', "a command's start used as text"),
        ("x=§; kubectl $x pod a", "not known to be safe: `kubectl $x"),
        ("x=; kubectl -n $x get §", "a subcommand"),
        ('x="p -- §"; kubectl exec $x -- ls', "of several words"),
        ("git --no-pager §", "not known to be safe: `git"),
        ("kubectl --warnings-as-errors § pod x", "a subcommand"),
        ("kubectl rollout § deploy/a", "a subcommand"),
        ("aws --debug ec2 §", "a subcommand"),
        ('x=§; echo "$x-n" a', "not known to be safe: `echo"),
        ("x=§; ls $x", "outside double quotes"),
        ("f() { :; } <<< §", "function definition"),
        ("echo $'\\\\' '§' \\'", "$'...' that ends in a backslash"),
    ],
)
def test_a_script_that_takes_text_is_refused_for_what_is_not_allowed(command, construct):
    with pytest.raises(Untranslatable, match=r"sample.tensor9.tf: line [345]: ") as caught:
        Translated(source(command, variable() + variable("Y")))
    assert construct in str(caught.value)


@pytest.mark.parametrize("opening", ["E", "'E'"])
def test_a_script_that_takes_only_numbers_can_use_more_of_bash(opening, tmp_path):
    command = f"f() {{ cat; }}; f <<< §; case § in 7) f <<{opening}\n§b\nE\nesac"
    assert Translated(source(command, variable(kind="number"))).run(tmp_path, X="7") == "7\n7b\n"


def test_a_number_can_stand_inside_code(tmp_path):
    command = "eval 'ls §'; awk 'BEGIN { print § * 2 }'; ls -§ ${var.X * 10} $((${var.X + 1}))"
    translated = Translated(source(command, variable(kind="number")))
    add_recorder(tmp_path, "ls")
    assert translated.run(tmp_path, X="21") == "<21>42\n<-21><210><22>"


def test_an_empty_value_is_an_argument_only_in_quotes(tmp_path):
    add_recorder(tmp_path, "ls")
    translated = Translated(source("ls a §; ls '§'; ls \"§\"", variable(default="")))
    assert translated.run(tmp_path, X="") == "<a><><>"
    assert translated.run(tmp_path, X="b c") == "<a><b c><b c><b c>"


def test_listed_values_can_pick_a_subcommand_or_end_an_option(tmp_path):
    add_recorder(tmp_path, "kubectl")
    translated = Translated(source("kubectl § -o§", variable("X", matching("^(get|top)$"))))
    assert translated.run(tmp_path, X="top") == "<top><-otop>"


@pytest.mark.parametrize(
    ("command", "blocks", "cause"),
    [
        ("ls §", variable(default="a b"), "would split or expand 'a b'"),
        ("ls §", variable(default="*.log"), "would split or expand"),
        ('ls "§"', variable(default="$HOME"), "would split or expand"),
        ("ls §", variable("X", 'contains(["a", "-l"], var.X)'), "no leading dash"),
        ("ls §", variable(default="-l"), "the default of X"),
        ("ls $((§))", variable("X", matching("^[a-z]+$")), "digits only"),
    ],
)
def test_a_variable_that_is_meant_as_more_than_text_is_refused(command, blocks, cause):
    with pytest.raises(Untranslatable, match=cause):
        Translated(source(command, blocks))
