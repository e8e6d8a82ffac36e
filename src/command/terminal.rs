//! What goes to standard error, and Ctrl-C.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::deadline::FitProgress;
use crate::fit::output::numbers::seven_digits;

/// Work that ends sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(700);

/// Where there is no terminal, a line of progress is written this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Text from a file or a formula must not steer the terminal.
pub fn sanitized(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}")
}

pub fn tell(kind: &str, message: &str) {
    let _ = writeln!(std::io::stderr(), "{kind}: {}", sanitized(message));
}

/// A flag that the first Ctrl-C sets. The second ends the process.
pub fn interrupt() -> Arc<AtomicBool> {
    let flag = Arc::new(AtomicBool::new(false));
    let own = flag.clone();
    // Without a handler, Ctrl-C simply ends the process.
    let _ = ctrlc::set_handler(move || {
        if own.swap(true, Ordering::Relaxed) {
            std::process::exit(130);
        }
    });
    flag
}

/// While it lives, standard error shows what is being done, and how far that has come.
pub struct Spinner(Option<(Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn new(activity: &str, progress: Option<Arc<FitProgress>>) -> Self {
        let (activity, began, (stop, stopped)) = (activity.to_owned(), Instant::now(), channel());
        let message = move || {
            let figures = progress.as_ref().map_or(String::new(), |progress| {
                let loss = f64::from_bits(progress.least_loss.load(Ordering::Relaxed));
                let loss = if loss.is_finite() {
                    format!(", least loss {}", seven_digits(loss))
                } else {
                    String::new()
                };
                format!(": {} evaluations{loss}", progress.evaluations.load(Ordering::Relaxed))
            });
            format!("{activity}{figures} ({} s)", began.elapsed().as_secs())
        };
        let show = move || {
            let spinner = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
            let mut wait = if spinner.is_some() { PATIENCE } else { LOG_INTERVAL };
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let Some(spinner) = &spinner else {
                    tell("progress", &message());
                    continue;
                };
                spinner.set_message(message());
                spinner.tick();
                wait = Duration::from_millis(100);
            }
            spinner.iter().for_each(ProgressBar::finish_and_clear);
        };
        Self(std::thread::Builder::new().spawn(show).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
