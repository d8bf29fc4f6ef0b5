//! What a panic does. It may have left half a transaction in memory, so nothing may go on.
//!
//! The program ends at once. A server inside another program raises its alarm before anything
//! unwinds. From then on it sends, logs and saves nothing, and it stops itself.
//!
//! Both use a hook, since Luau's errors unwind and so `panic = "abort"` is not possible.

use std::cell::OnceCell;
use std::panic;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use tokio::sync::Notify;

thread_local! {
    /// That of the server which the thread belongs to.
    static ALARM: OnceCell<Arc<Alarm>> = const { OnceCell::new() };
}

pub fn end_process_on_panic() {
    panic::set_hook(Box::new(|panic| {
        let text = panic.to_string().replace('\n', " ");
        tracing::error!("Ending the process after an internal error: {text}");
        std::process::abort();
    }));
}

fn install_hook() {
    let previous = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        _ = ALARM.try_with(|alarm| alarm.get().map(|alarm| alarm.raise()));
        previous(panic);
    }));
}

#[derive(Default)]
pub struct Alarm {
    is_raised: AtomicBool,
    raised: Notify,
}

impl Alarm {
    /// The calling thread's, which is made if it has none.
    pub fn of_thread() -> Arc<Self> {
        static HOOK: Once = Once::new();
        HOOK.call_once(install_hook);
        ALARM.with(|alarm| alarm.get_or_init(Arc::default).clone())
    }

    /// Lets a panic of the calling thread, which is new, raise it.
    pub fn watch_thread(self: &Arc<Self>) {
        ALARM.with(|alarm| _ = alarm.set(self.clone()));
    }

    fn raise(&self) {
        self.is_raised.store(true, Ordering::SeqCst);
        self.raised.notify_one();
    }

    #[inline]
    pub fn is_raised(&self) -> bool {
        self.is_raised.load(Ordering::SeqCst)
    }

    /// For the one task that stops the server.
    pub async fn raised(&self) {
        self.raised.notified().await;
    }
}
