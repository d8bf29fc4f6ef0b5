//! A server that answers every request with `:1`. What it costs is the system's share, which no
//! server can win.

use std::io;

use bytes::{Buf, BytesMut};
use redis_set::resp::{Limits, Parser};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// As the first argument, it makes the benchmark's program that server.
pub const FLAG: &str = "--be-empty-server";

async fn answer(mut socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut input = BytesMut::with_capacity(64 * 1024);
    let mut replies = Vec::new();
    let mut parser = Parser::default();
    while socket.read_buf(&mut input).await? > 0 {
        while let Some(length) = parser.parse(&input, Limits::TRUSTED).map_err(io::Error::other)? {
            input.advance(length);
            replies.extend_from_slice(b":1\r\n");
        }
        socket.write_all(&replies).await?;
        replies.clear();
        input.reserve(16 * 1024);
    }
    Ok(())
}

/// Of a real server's arguments it reads only the port.
pub fn serve(arguments: impl Iterator<Item = String>) -> io::Result<()> {
    let port = arguments.skip_while(|it| it != "--port").nth(1).and_then(|it| it.parse().ok());
    let port: u16 = port.ok_or_else(|| io::Error::other("it needs --port"))?;
    tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        loop {
            tokio::spawn(answer(listener.accept().await?.0));
        }
    })
}
