//! Just enough of an HTTP client for the daemon and for chromedriver.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// The reply's status and body. `line` is a method and a path; each of `headers` ends its line.
pub fn request(address: SocketAddr, line: &str, headers: &str, body: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let head = format!("Host: {address}\r\nContent-Length: {}\r\n{headers}", body.len());
    socket.write_all(format!("{line} HTTP/1.1\r\n{head}\r\n{body}").as_bytes()).unwrap();

    let mut reply = BufReader::new(socket);
    let status = read_line(&mut reply).split(' ').nth(1).unwrap().parse().unwrap();
    let headers: Vec<_> =
        std::iter::repeat_with(|| read_line(&mut reply)).take_while(|l| !l.is_empty()).collect();
    let body = match headers.iter().find_map(|header| header.strip_prefix("content-length:")) {
        Some(length) => read_bytes(&mut reply, length.trim().parse().unwrap()),
        None => read_chunks(&mut reply),
    };
    (status, String::from_utf8(body).unwrap())
}

fn read_line(reply: &mut impl BufRead) -> String {
    reply.lines().next().unwrap().unwrap().to_lowercase()
}

fn read_bytes(reply: &mut impl Read, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    reply.read_exact(&mut bytes).unwrap();
    bytes
}

fn read_chunks(reply: &mut impl BufRead) -> Vec<u8> {
    let mut body = Vec::new();
    while let length @ 1.. = usize::from_str_radix(&read_line(reply), 16).unwrap() {
        body.extend(read_bytes(reply, length));
        read_line(reply);
    }
    body
}
