//! A flag overrides its `GRIDSEAL_*` variable, which overrides the TOML file. This holds for each
//! subcommand that takes [`ConfigFile`], and the three spellings all derive from its flags.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{ArgMatches, Command, Parser};

const CONFIG: &str = "config";

#[derive(Clone, Debug, clap::Args)]
pub struct ConfigFile {
    /// A TOML file of settings, with the names of these flags as keys
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn print<C: Parser>(self) -> Result<()> {
        let (mut command, mut script) = (C::command(), Vec::new());
        let name = command.get_name().to_owned();
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
    }
}

/// Parses this process's arguments. Exits on `--help` or a usage error, as clap does.
pub fn parse<C: Parser>() -> Result<C> {
    let mut command = with_variables(C::command());
    if let Ok(first_look) = command.clone().ignore_errors(true).try_get_matches() {
        command = with_file(command, &first_look)?;
    }
    Ok(C::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit()))
}

/// A group of settings with none of its flags given.
pub fn defaults<A: clap::Args>() -> A {
    let matches = A::augment_args(Command::new("defaults")).get_matches_from(["defaults"]);
    A::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

fn with_variables(command: Command) -> Command {
    if !command.get_arguments().any(|arg| arg.get_id() == CONFIG) {
        return command.mut_subcommands(with_variables);
    }
    command.mut_args(|arg| match arg.get_long() {
        Some(flag) => {
            let variable = format!("GRIDSEAL_{}", flag.replace('-', "_").to_uppercase());
            arg.env(variable).hide_env_values(true)
        }
        None => arg,
    })
}

fn with_file(command: Command, matches: &ArgMatches) -> Result<Command> {
    if let Some((name, matches)) = matches.subcommand() {
        let Some(subcommand) = command.find_subcommand(name) else {
            return Ok(command);
        };
        let subcommand = with_file(subcommand.clone(), matches)?;
        return Ok(command.mut_subcommand(name, |_| subcommand));
    }
    match matches.try_get_one::<PathBuf>(CONFIG) {
        Ok(Some(path)) => with_defaults(command, path)
            .with_context(|| format!("cannot use the settings in {}", path.display())),
        _ => Ok(command),
    }
}

fn with_defaults(mut command: Command, path: &Path) -> Result<Command> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| anyhow::anyhow!("{error}; check the path given to --config"))?;
    for (key, value) in parse_toml::<toml::Table>(&text)? {
        let flag = key.replace('_', "-");
        let Some(arg) = command
            .get_arguments()
            .find(|arg| arg.get_long() == Some(&flag) && flag != CONFIG)
        else {
            bail!("`{key}` is not a setting; --help lists them");
        };
        let values = match value {
            toml::Value::Array(values) => values,
            value => vec![value],
        };
        let texts = values.into_iter().map(|value| match value {
            toml::Value::String(text) => text,
            other => other.to_string(),
        });
        let id = arg.get_id().clone();
        command = command.mut_arg(id, |arg| {
            // clap allows this only for a flag that takes a value.
            let hides = arg.get_action().takes_values();
            arg.required(false)
                .default_values(texts)
                .hide_default_value(hides)
        });
    }
    Ok(command)
}

/// Parses TOML, with an error of one line that quotes nothing, since the file may hold a token.
pub fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        anyhow::anyhow!(
            "line {}: {}",
            before.matches('\n').count() + 1,
            error.message()
        )
    })
}
