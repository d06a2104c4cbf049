//! The floor: a bare TCP echo of as many bytes as the calls have, on blocking sockets.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use crate::load::{Load, Tally, report};

/// What TChannel adds to the body of the benchmark's request.
const OVERHEAD: usize = 82;
/// The kernel takes this much at once. More is written by a thread of its own.
const BUFFERED: usize = 64 * 1024;

pub fn serve() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening on {}", listener.local_addr()?);
    let ((mut socket, _), mut buffer) = (listener.accept()?, vec![0; 256 * 1024]);
    socket.set_nodelay(true)?;
    loop {
        match socket.read(&mut buffer)? {
            0 => return Ok(()),
            count => socket.write_all(&buffer[..count])?,
        }
    }
}

/// All the calls in flight go in one write, and come back together.
pub fn call(address: &str) -> io::Result<()> {
    let (socket, load) = (TcpStream::connect(address)?, Load::begin());
    socket.set_nodelay(true)?;
    let batch = Vec::from_iter((0..load.in_flight * (load.size + OVERHEAD)).map(|at| at as u8));
    let (mut answer, mut sent) = (vec![0; batch.len()], Some(Instant::now()));
    let mut tallies = Vec::from_iter((0..load.in_flight).map(|_| Tally::default()));
    while let Some(at) = sent {
        match batch.len() {
            0..=BUFFERED => {
                (&socket).write_all(&batch).and_then(|()| (&socket).read_exact(&mut answer))?
            }
            _ => std::thread::scope(|scope| {
                scope.spawn(|| (&socket).write_all(&batch));
                (&socket).read_exact(&mut answer)
            })?,
        }
        assert!(answer == batch, "wrong answer");
        tallies.iter_mut().for_each(|tally| sent = load.count(tally, at));
    }
    report(tallies);
    Ok(())
}
