//! Shards on two server processes, over WebSocket on loopback. The servers are this binary again.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::{ControlFlow, Range};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use burn::module::Param;
use burn::remote::RemoteHost;
use burn::server::{RemoteServer, TokenAuthorizer, WebSocketTransport};
use burn::tensor::{DType, Device, Tensor, TensorData};
use burn_ncg::{ConjugateGradientConfig, Objective, Sharded, Stop};

type Weights = Param<Tensor<2>>;

struct Server {
    process: Child,
    port: u16,
}

impl Server {
    /// Starts a server that runs as the test `name`, or, in that server, serves.
    fn start(name: &str) -> Self {
        if std::env::var_os("SERVE").is_some() {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            println!("\nport {}", listener.local_addr().unwrap().port());
            RemoteServer::new([Device::flex()])
                .with_authorizer(TokenAuthorizer::new("token").unwrap())
                .serve(WebSocketTransport::from_listener(listener))
                .unwrap();
            std::process::exit(0);
        }
        let mut process = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", name, "--nocapture"])
            .env("SERVE", "1")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let port =
            lines.find_map(|line| line.unwrap().strip_prefix("port ")?.parse().ok()).unwrap();
        std::thread::spawn(move || lines.count());
        Self { process, port }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn connect(port: u16) -> Device {
    Device::remote_options(
        &RemoteHost::websocket(&format!("ws://127.0.0.1:{port}")).with_credential("token"),
    )
    .init()
    .unwrap()
}

fn objective(devices: [Device; 2], width: usize) -> Sharded<Weights> {
    let inputs = |rows: Range<usize>, device: &Device| {
        let values: Vec<f64> =
            (rows.start * width..rows.end * width).map(|k| ((k * k) as f64).sin()).collect();
        Tensor::<2>::from_data(
            TensorData::new(values, [rows.len(), width]),
            (&device.clone().autodiff(), DType::F64),
        )
    };
    let shards = devices
        .into_iter()
        .zip([0..20, 20..27])
        .map(|(device, rows)| (device.clone(), inputs(rows, &device)));
    Sharded::new(shards, |weights: &Weights, inputs: &Tensor<2>| {
        ((inputs.clone().matmul(weights.val()).tanh() - 0.5).square().mean(), inputs.dims()[0])
    })
    .unwrap()
}

fn start(width: usize) -> Weights {
    Param::from_tensor(Tensor::zeros([width, 1], (&Device::flex().autodiff(), DType::F64)))
}

#[test]
fn two_servers_match_one_process() {
    let servers = [(); 2].map(|()| Server::start("two_servers_match_one_process"));
    let [remote, local] =
        [servers.each_ref().map(|server| connect(server.port)), [Device::flex(), Device::flex()]]
            .map(|devices| {
                let (model, report) = ConjugateGradientConfig::new()
                    .with_iteration_budget(8)
                    .init()
                    .minimize_with(start(6), &mut objective(devices, 6));
                (model.val().into_data(), report)
            });
    assert_eq!(remote.1.iterations, 8, "{}", remote.1);
    assert_eq!(remote, local);

    let stranger = RemoteHost::websocket(&format!("ws://127.0.0.1:{}", servers[0].port))
        .with_credential("guess");
    assert!(Device::remote_options(&stranger).init().is_err());
}

#[test]
fn a_dead_server_ends_the_run_with_the_best_model() {
    let mut servers =
        [(); 2].map(|()| Server::start("a_dead_server_ends_the_run_with_the_best_model"));
    let devices = servers.each_ref().map(|server| connect(server.port));
    let mut best = None;
    let mut watched = objective(devices, 6).with_timeout(Duration::from_secs(20)).watch(
        |progress, model: &Weights| {
            best = Some((model.val().into_data(), progress.loss));
            if progress.iteration == 3 {
                servers[1].process.kill().unwrap();
                servers[1].process.wait().unwrap();
            }
            ControlFlow::Continue(())
        },
    );
    let (model, report) =
        ConjugateGradientConfig::new().init().minimize_with(start(6), &mut watched);
    drop(watched);
    println!("{report}");
    assert!(
        report.stop == Stop::Error
            && report.iterations == 3
            && report.to_string().contains("shard 1"),
        "{report}"
    );
    assert_eq!(Some((model.val().into_data(), report.loss)), best);
}

/// Forwards connections to `port`, counting the bytes in both directions.
fn counting_proxy(port: u16) -> (u16, Arc<AtomicUsize>) {
    let (listener, total) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let result = (listener.local_addr().unwrap().port(), total.clone());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            for (mut from, mut to) in
                [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
            {
                let (total, mut buffer) = (total.clone(), [0; 65536]);
                std::thread::spawn(move || {
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        total.fetch_add(count, Ordering::SeqCst);
                        let _ = to.write_all(&buffer[..count]);
                    }
                });
            }
        }
    });
    result
}

#[test]
fn an_evaluation_moves_the_parameters_twice_and_no_data() {
    let server = Server::start("an_evaluation_moves_the_parameters_twice_and_no_data");
    let ((port, total), width) = (counting_proxy(server.port), 10_000);
    let mut objective = objective([connect(port), Device::flex()], width);
    objective.evaluate(start(width)).unwrap();
    let before = total.load(Ordering::SeqCst);
    objective.evaluate(start(width)).unwrap();
    let moved = total.load(Ordering::SeqCst) - before;
    println!("{moved} bytes for {width} f64 parameters");
    assert!((16 * width..16 * width + 20_000).contains(&moved), "{moved}");
}
