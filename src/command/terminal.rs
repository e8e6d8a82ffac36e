//! What goes to standard error, and Ctrl-C.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

/// Work that ends sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(700);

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

/// While it lives, a terminal shows what is being done and for how long.
pub struct Spinner(Option<(Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn new(activity: &str) -> Self {
        let (activity, began, (stop, stopped)) = (activity.to_owned(), Instant::now(), channel());
        let show = move || {
            let (spinner, mut wait) = (ProgressBar::new_spinner(), PATIENCE);
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                spinner.set_message(format!("{activity} ({} s)", began.elapsed().as_secs()));
                spinner.tick();
                wait = Duration::from_millis(100);
            }
            spinner.finish_and_clear();
        };
        Self(std::io::stderr().is_terminal().then(|| (stop, std::thread::spawn(show))))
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
