//! Each shell's completion, tried by typing in a terminal.

use crate::common::*;

/// Types each of its further arguments and a tab into the shell that the first starts.
const TYPIST: &str = r#"
import os, pty, select, sys, time
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe("sh", ["sh", "-c", "exec " + sys.argv[1]], {**os.environ, "TERM": "vt100", "HOME": "."})
def wait_for(path):
    for _ in range(1200):
        if os.path.exists(path):
            return os.remove(path)
        if select.select([terminal], [], [], 0.05)[0]:
            os.read(terminal, 65536)
    sys.exit("the shell does not answer")
wait_for("ready")
for line in sys.argv[2:]:
    os.write(terminal, line.encode() + b"\t >> lines; touch ready\n")
    wait_for("ready")
os.kill(pid, 9)
"#;

#[test]
fn every_shell_completes_commands_options_and_files() {
    for (shell, start, setup) in [
        ("bash", "bash --rcfile setup", ". ./script"),
        ("zsh", "zsh -d", "autoload compinit; compinit -u -D; . ./script"),
        ("fish", "fish -C '. setup'", "source script"),
    ] {
        let scratch = Scratch::with("typist.py", TYPIST);
        scratch.write("ota.zip", "");
        scratch.write("setup", format!("{setup}; alias fwmount=echo; touch ready\n"));
        scratch.sh(&format!(
            "fwmount --generate {shell} > script
             if [ {shell} = zsh ]; then sed 's/alias fwmount=echo/fwmount() echo $@/' setup > .zshrc; fi
             python3 typist.py \"{start}\" 'fwmount summ' 'fwmount extract --forc' 'fwmount ls ot'"
        ));
        assert_eq!(scratch.text("lines"), "summary\nextract --force\nls ota.zip\n", "{shell}");
    }
}
