//! A link between two servers that a test can hold up.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

#[derive(Default)]
struct State {
    is_held: AtomicBool,
    has_ended: AtomicBool,
}

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

fn pump(mut from: TcpStream, mut to: TcpStream, state: Arc<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        while state.is_held.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                if state.has_ended.load(Ordering::SeqCst) {
                    return;
                }
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let (near_copy, far_copy) = (near.try_clone().unwrap(), far.try_clone().unwrap());
                _ = (near.set_nodelay(true), far.set_nodelay(true));
                let state = state.clone();
                std::thread::spawn(move || pump(far, near, state));
                std::thread::spawn(move || pump(near_copy, far_copy, Arc::default()));
            }
        });
        relay
    }

    /// While it is held, what the target sends is kept back.
    pub fn hold(&self, is_held: bool) {
        self.state.is_held.store(is_held, Ordering::SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.hold(false);
        self.state.has_ended.store(true, Ordering::SeqCst);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
