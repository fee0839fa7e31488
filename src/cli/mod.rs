//! The command line, one file a command.

mod args;
mod bench;
mod console;
mod control_args;
mod dump_args;
mod duplex_args;
mod list;
mod live_table;
mod loopback;
mod operator;
mod radio_args;
mod radios;
mod ranges;
mod results;
mod rx;
mod show;
mod spectrum;
mod stop_signals;
mod sweep;
mod tx;
mod web;

use clap::{CommandFactory, Parser, Subcommand};
use console::Console;
use std::process::ExitCode;

/// A real-time receiver for multi-user multicarrier uplinks.
#[derive(Parser)]
#[command(
    name = "tutti",
    version,
    after_help = "\
Examples:
  tutti loopback                                    four users through a simulated channel
  tutti tx ofdma --send a --send b --impair --out air.sigmf-meta
  tutti rx ofdma air.sigmf-meta --out-dir got

FLOWGRAPH is a preset's name (see `tutti list`) or a file. Numbers may be written 10e6, 10M or 2.45G."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object a line on stdout
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    /// Log more on stderr; may be repeated
    #[arg(short, long, global = true, action = clap::ArgAction::Count, help_heading = "Output")]
    verbose: u8,
    /// Log only errors
    #[arg(short, long, global = true, conflicts_with = "verbose", help_heading = "Output")]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    Loopback(loopback::Loopback),
    Tx(tx::Tx),
    Rx(rx::Rx),
    Sweep(sweep::Sweep),
    Results(results::ResultsCommand),
    Spectrum(spectrum::SpectrumCommand),
    Bench(bench::Bench),
    List(list::List),
    Show(show::Show),
    Radios(radios::Radios),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  tutti completions bash > ~/.local/share/bash-completion/completions/tutti"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// The `tutti` program. A `main` that has [registered](crate::stage::register) stages calls
/// this to have every command with them.
///
/// # Safety
///
/// No other thread may exist yet, since the environment is changed for a moment.
pub unsafe fn run_command_line() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(refusal) => return console::refuse_arguments(&refusal),
    };
    console::start_logging(cli.verbose, cli.quiet);
    // SAFETY: the caller promises that this is the only thread.
    unsafe { crate::blocks::runtime::ignore_foreign_configuration() };
    crate::files::start_noting();
    let console = Console::new(cli.json);
    let outcome = match cli.command {
        Command::Loopback(command) => command.run(&console),
        Command::Tx(command) => command.run(&console),
        Command::Rx(command) => command.run(&console),
        Command::Sweep(command) => command.run(&console),
        Command::Results(command) => command.run(&console),
        Command::Spectrum(command) => command.run(&console),
        Command::Bench(command) => command.run(&console),
        Command::List(command) => command.run(&console),
        Command::Show(command) => command.run(&console),
        Command::Radios(command) => command.run(&console),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tutti", &mut script);
            console.print(String::from_utf8_lossy(&script).trim_end())
        }
    };
    console.exit_code(outcome)
}
