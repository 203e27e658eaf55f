//! What the programs say about themselves.

use crate::support::{GRIDSEAL, METER, Program};

const PROGRAMS: [(&str, &str); 2] = [(GRIDSEAL, "gridseal"), (METER, "gridseal-meter")];

#[tokio::test]
async fn every_command_has_an_example_that_uses_only_its_own_flags() {
    for (program, name) in PROGRAMS {
        let mut commands = vec![String::new()];
        while let Some(command) = commands.pop() {
            let help = Program::new(program)
                .words(&command)
                .arg("--help")
                .succeeds()
                .await;
            if let Some((_, listed)) = help.split_once("Commands:\n") {
                let lines = listed
                    .lines()
                    .take_while(|line| !line.is_empty())
                    .filter(|line| !line.starts_with("   "));
                let names = lines
                    .filter_map(|line| line.split_whitespace().next())
                    .filter(|name| *name != "help");
                commands.extend(names.map(|name| format!("{command} {name}")));
                continue;
            }
            let (flags, examples) = help
                .split_once("\nExample")
                .unwrap_or_else(|| panic!("{name}{command} has no example"));
            let (_, example) = examples
                .split_once(&format!("{name}{command}"))
                .unwrap_or_else(|| panic!("{name}{command}: {examples}"));
            let own = example.split(['\n', '$', '|']).next().unwrap();
            for flag in own.split_whitespace().filter(|word| word.starts_with("--")) {
                assert!(
                    flags.split_whitespace().any(|word| word == flag),
                    "{name}{command} has no {flag}"
                );
            }
        }
    }
}

#[tokio::test]
async fn bash_completes_commands() {
    for ((program, name), (typed, completed)) in PROGRAMS
        .into_iter()
        .zip([("rea", "readings"), ("ins", "inspect")])
    {
        let script = format!(
            "source <({program} completions bash); COMP_WORDS=({name} {typed}); COMP_CWORD=1
             $(complete -p {name} | sed 's/.*-F //; s/ .*//') {name} {typed} {name}; echo ${{COMPREPLY[@]}}"
        );
        assert_eq!(
            Program::new("bash").arg("-c").arg(script).succeeds().await,
            completed
        );
    }
}
