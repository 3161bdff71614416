//! `plan` from its arguments to its output.

use clap::{CommandFactory, Parser};
use serde_json::{Value, json};

use super::Args;
use crate::cli::{Exit, Result};

const PAPER: &str = "--size 84 --data 4 --helpers 4 --lost 3";

#[derive(Parser)]
struct Plan {
    #[command(flatten)]
    args: Args,
}

fn plan_with<'a>(words: impl Iterator<Item = &'a str>) -> Result<String> {
    let Plan { args } = Plan::try_parse_from(std::iter::once("plan").chain(words)).unwrap();
    args.answer()
}

fn plan(line: &str) -> Result<String> {
    plan_with(line.split_whitespace())
}

fn plan_json(line: &str) -> Value {
    serde_json::from_str(&plan(&format!("{line} --json")).unwrap()).unwrap()
}

fn chart(line: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("chart.svg");
    plan_with(line.split_whitespace().chain(["--svg", path.to_str().unwrap()])).unwrap();
    std::fs::read_to_string(path).unwrap()
}

#[test]
fn bound_gives_a_point_or_the_exact_corners() {
    let point = plan_json(&format!("bound {PAPER} --storage 21"));
    assert_eq!([&point["gamma"], &point["beta1"], &point["beta2"]], [42.0, 7.0, 7.0]);
    assert_eq!(point["without_cooperation"]["gamma"], 84.0);

    let curves = plan_json(&format!("bound {PAPER}"));
    let last = curves["curve"].as_array().unwrap().last().unwrap();
    assert_eq!([&last["storage"], &last["gamma"]], [30.0, 30.0]);
    assert_eq!(last["share_of_size"], json!({ "storage": "5/14", "gamma": "5/14" }));
    assert_eq!(curves["without_cooperation"].as_array().unwrap().len(), 4);
}

#[test]
fn bound_gives_the_smallest_cut_at_any_point() {
    let cut = |point: &str| plan_json(&format!("bound {PAPER} {point}"));
    let on_curve = cut("--storage 336/13 --beta1 84/13 --beta2 42/13");
    assert_eq!(on_curve["enough"], true);
    let below = cut("--storage 21 --beta1 7 --beta2 3.5");
    // Three nodes hold 21 each. The fourth gets 7 from its one other helper, and 3.5 twice.
    assert_eq!((&below["min_cut"], &below["enough"]), (&json!(77.0), &json!(false)));
}

#[test]
fn answers_come_in_the_unit_of_the_question() {
    let text = plan("bound --size 10GiB --data 10 --helpers 12 --lost 2 --storage 1GiB").unwrap();
    assert!(text.contains("3.25 GiB") && text.contains("256 MiB"), "{text}");
}

#[test]
fn compare_gives_traffic_per_newcomer() {
    assert_eq!(
        plan_json("compare --size 84 --nodes 7 --data 4 --lost 3"),
        json!({ "individual": 84.0, "one_by_one": 59.5, "cooperative": 42.0 })
    );
}

#[test]
fn simulate_tells_too_little_traffic_from_bad_luck() {
    let starved = plan(&format!("simulate {PAPER} --beta2 3.5")).unwrap();
    assert!(starved.contains("too little traffic"), "{starved}");
    let unlucky = plan_json(&format!("simulate {PAPER} --field-bits 2"));
    assert_eq!(unlucky["packets"], json!({ "size": 12, "storage": 3, "beta1": 1, "beta2": 1 }));
    assert_eq!(unlucky["first_failure"]["max_flow"], 12);
}

#[test]
fn durability_lists_the_codes_that_fit_and_weighs_the_threshold() {
    let report = plan_json("durability --members 6 --member-size 4TB --link-speed 100MB/s");
    let codes = report["codes"].as_array().unwrap();
    let names: Vec<_> = codes.iter().map(|c| format!("{}+{}", c["data"], c["parity"])).collect();
    assert_eq!(names, ["4+1", "5+1", "4+2", "3+3", "2+4"]);
    assert_eq!([&codes[2]["usable_bytes"], &codes[2]["repair_seconds"]], [16e12, 160_000.0]);
    let threshold =
        |code: usize, field: &str| codes[code]["with_threshold"][field].as_f64().unwrap();
    assert!(threshold(2, "traffic_saved") > 0.0 && threshold(2, "loss_factor") > 1.0);
    assert_eq!((threshold(1, "traffic_saved"), threshold(1, "loss_factor")), (0.0, 1.0));
}

#[test]
fn impossible_parameters_name_their_rule() {
    let disks = "durability --member-size 1TB --members";
    for (line, rule) in [
        ("bound --size 84 --data 4 --helpers 3 --lost 3".to_owned(), "d >= k"),
        ("bound --size 84 --data 0 --helpers 3 --lost 3".to_owned(), "k >= 1"),
        ("bound --size 84 --data 4 --helpers 4 --lost 0".to_owned(), "r >= 1"),
        ("bound --size 84 --data 65 --helpers 70 --lost 3".to_owned(), "k <= 64"),
        (format!("bound {PAPER} --storage 20"), "alpha >= B/k"),
        ("compare --size 84 --nodes 6 --data 4 --lost 3".to_owned(), "n - r >= k"),
        ("compare --size 84 --nodes 2 --data 4 --lost 3".to_owned(), "n - r >= k"),
        (format!("simulate {PAPER} --nodes 6"), "n >= d + r"),
        (format!("simulate {PAPER} --field-bits 17"), "1 to 16 bits"),
        (format!("simulate {PAPER} --storage 21.0001"), "1024 packets"),
        (format!("simulate {PAPER} --rounds {}", usize::MAX), "too long"),
        ("simulate --size 1 --data 32 --helpers 40 --lost 8".to_owned(), "too long"),
        (format!("{disks} 1"), "needs 2 members"),
        (format!("{disks} 6 --data 5 --parity 2"), "needs 7 members"),
        (format!("{disks} 60 --parity 9"), "parity must be 1 to 8"),
        (format!("{disks} 6 --data {}", usize::MAX), "data must be 1 to 32"),
        (format!("{disks} 6 --burst-share 101%"), "0% to 100%"),
        (format!("{disks} 6 --burst-size 7"), "2 to 6 members"),
        (format!("{disks} 6 --failure-rate 0"), "more than zero"),
        (format!("{disks} 6 --repair-threshold 0"), "at least 1"),
        (format!("{disks} 6 --repair-deadline 11y"), "at most 10 years"),
    ] {
        let error = plan(&line).unwrap_err();
        assert!(error.message.contains(rule), "{line}: {error:?}");
        assert_eq!(error.exit, Exit::Usage);
    }
}

#[test]
fn a_chart_that_cannot_be_written_is_a_failure() {
    let directory = tempfile::tempdir().unwrap();
    let line = format!("bound {PAPER} --svg");
    let error = plan_with(line.split_whitespace().chain(directory.path().to_str())).unwrap_err();
    assert_eq!(error.exit, Exit::Failed, "{error:?}");
}

#[test]
fn charts_of_extreme_curves_mark_every_corner() {
    for shape in ["--data 1 --helpers 1 --lost 1", "--data 32 --helpers 1000 --lost 8"] {
        for size in ["1e-6", "10EB"] {
            let line = format!("bound --size {size} {shape}");
            let curves = plan_json(&line);
            let corners = curves.as_object().unwrap().values().flat_map(|c| c.as_array().unwrap());
            assert_eq!(chart(&line).matches("<circle").count(), corners.count(), "{line}");
        }
    }
}

#[test]
fn the_chart_in_the_docs_is_current() {
    assert_eq!(chart(&format!("bound {PAPER}")), include_str!("../../../docs/tradeoff.svg"));
}

#[test]
fn every_example_in_the_help_runs() {
    for command in Plan::command().get_subcommands() {
        let help = command.get_after_help().unwrap().to_string().replace("\\\n", "");
        let examples: Vec<_> =
            help.lines().filter_map(|line| line.trim().strip_prefix("mendfs plan ")).collect();
        assert!(examples.len() >= 2, "{}", command.get_name());
        for example in examples {
            let (without_chart, _) = example.split_once("--svg").unwrap_or((example, ""));
            assert!(plan(without_chart).unwrap().contains(char::is_numeric), "{example}");
        }
    }
}
