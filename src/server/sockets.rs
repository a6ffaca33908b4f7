//! The listening sockets, bound before anything else starts or taken over from the previous process.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use crate::base::document::Invalid;
use crate::config::Config;

const BACKLOG: i32 = 65_535;

pub struct Sockets {
    pub proxy: Arc<TcpListener>,
    pub control: Option<Arc<TcpListener>>,
    pub metrics: Option<Arc<TcpListener>>,
}

impl Sockets {
    /// Inherited sockets that the configuration no longer asks for are closed.
    pub fn open(config: &Config, mut inherited: Vec<TcpListener>) -> Result<Self, Invalid> {
        let mut open = |field: &str, host: &str, port: u16| {
            let opened = addresses(host, port).and_then(|addresses| {
                let is_wanted =
                    |socket: &TcpListener| socket.local_addr().is_ok_and(|address| addresses.contains(&address));
                inherited
                    .iter()
                    .position(is_wanted)
                    .map_or_else(|| bind_first(&addresses), |index| Ok(inherited.swap_remove(index)))
            });
            opened
                .map(Arc::new)
                .map_err(|error| Invalid::new(field, format_args!("cannot listen on {host}:{port}: {error}")))
        };
        let has_metrics_port = ![0, config.control_api_port].contains(&config.metrics_port);
        Ok(Self {
            proxy: open("listen_port", &config.listen_address, config.listen_port)?,
            control: (config.control_api_port != 0)
                .then(|| open("control_api_port", config.control_address(), config.control_api_port))
                .transpose()?,
            metrics: has_metrics_port
                .then(|| open("metrics_port", config.control_address(), config.metrics_port))
                .transpose()?,
        })
    }

    /// A proxy and a control socket on free loopback ports.
    pub fn on_free_ports() -> io::Result<Self> {
        let free = || bind((Ipv4Addr::LOCALHOST, 0).into()).map(Arc::new);
        Ok(Self { proxy: free()?, control: Some(free()?), metrics: None })
    }

    pub fn all(&self) -> impl Iterator<Item = &TcpListener> {
        [Some(&self.proxy), self.control.as_ref(), self.metrics.as_ref()].into_iter().flatten().map(Arc::as_ref)
    }
}

/// No host means every interface, over both versions of IP where the system has them.
fn addresses(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    match host.trim_matches(['[', ']']) {
        "" => Ok(vec![(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()]),
        host => {
            let mut found: Vec<_> = (host, port).to_socket_addrs()?.collect();
            found.sort_by_key(SocketAddr::is_ipv6);
            Ok(found)
        }
    }
}

fn bind_first(addresses: &[SocketAddr]) -> io::Result<TcpListener> {
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        result = bind(*address);
        if result.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::AddrInUse) {
            break;
        }
    }
    result
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted connections inherit these. The probes find clients that vanished from a quiet stream.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(std::time::Duration::from_secs(60)))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
