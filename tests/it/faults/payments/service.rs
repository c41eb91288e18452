//! A payment service that fails in every way, and keeps true books.
//!
//! It never looks at an idempotency key: an order that reaches it twice can be paid twice. It speaks
//! HTTP by hand, so that it can drop a connection at any point and knows when a reply has left.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};

use super::plan::Plan;
use crate::support::free_port;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    Pay,
    PayThen303,
    PayThen500,
    /// With a `Retry-After` that would have a client pay again.
    PayThen503,
    PayThenDrop,
    Refuse402,
    Refuse429,
    Redirect307,
    Fail500,
    Drop,
}

/// One call, as the books have it.
#[derive(Clone, Debug)]
pub struct Call {
    pub order: u64,
    pub attempt: usize,
    pub decision: String,
    pub act: Act,
    pub stall: Duration,
    pub arrived: Instant,
    pub paid_cents: Option<u64>,
    pub replied: Option<Instant>,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Working,
    Finished,
    /// The service went down meanwhile.
    CutOff,
}

pub struct Service {
    pub port: u16,
    plan: Plan,
    books: Books,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

type Books = Arc<Mutex<Vec<Call>>>;

struct Request {
    body: Value,
    decision: String,
    /// Which of its order's tries this is. It is in a header, since a retry has the same body.
    attempt: usize,
    /// Asks the service to behave.
    calm: bool,
}

impl Act {
    pub const WEIGHTED: [(u64, Self); 10] = [
        (42, Self::Pay),
        (5, Self::PayThen303),
        (5, Self::PayThen500),
        (5, Self::PayThen503),
        (5, Self::PayThenDrop),
        (10, Self::Refuse402),
        (9, Self::Refuse429),
        (9, Self::Redirect307),
        (5, Self::Fail500),
        (5, Self::Drop),
    ];

    pub fn status(self) -> Option<u16> {
        match self {
            Self::Pay => Some(200),
            Self::PayThen303 => Some(303),
            Self::Redirect307 => Some(307),
            Self::Refuse402 => Some(402),
            Self::Refuse429 => Some(429),
            Self::PayThen500 | Self::Fail500 => Some(500),
            Self::PayThen503 => Some(503),
            Self::PayThenDrop | Self::Drop => None,
        }
    }

    /// Whether its reply shows that nothing was paid.
    pub fn refuses(self) -> bool {
        matches!(self, Self::Refuse402 | Self::Refuse429 | Self::Redirect307)
    }

    fn pays(self) -> bool {
        !self.refuses() && !matches!(self, Self::Fail500 | Self::Drop)
    }

    fn reply(self) -> Option<String> {
        let header = match self {
            Self::PayThen303 => "location: /receipts/1\r\n",
            Self::Redirect307 => "location: /payments\r\n",
            Self::Refuse429 | Self::PayThen503 => "retry-after: 1\r\n",
            _ => "",
        };
        Some(format!(
            "HTTP/1.1 {} \r\n{header}content-type: application/json\r\ncontent-length: 2\r\n\r\n{{}}",
            self.status()?
        ))
    }
}

impl Service {
    pub async fn start(plan: Plan) -> Self {
        let mut service = Self {
            port: free_port(),
            plan,
            books: Books::default(),
            running: None,
        };
        service.come_up().await;
        service
    }

    pub async fn come_up(&mut self) {
        let listener = TcpListener::bind(("127.0.0.1", self.port)).await.unwrap();
        let (plan, books) = (self.plan, self.books.clone());
        let (stop, mut stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    accepted = listener.accept() => {
                        connections.spawn(serve(accepted.unwrap().0, plan, books.clone()));
                    }
                    _ = &mut stopped => break,
                }
            }
            drop(listener);
            connections.shutdown().await;
        });
        self.running = Some((stop, task));
    }

    /// As a crash would, it closes every connection, whatever its call has got to.
    pub async fn go_down(&mut self) {
        let (stop, task) = self.running.take().unwrap();
        drop(stop);
        task.await.unwrap();
        for call in self.books.lock().unwrap().iter_mut() {
            if call.stage == Stage::Working {
                call.stage = Stage::CutOff;
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        let books = self.books.lock().unwrap();
        books.iter().all(|call| call.stage != Stage::Working)
    }

    pub fn books(&self) -> Vec<Call> {
        self.books.lock().unwrap().clone()
    }
}

/// Carries out each call to its end, also when the gateway has stopped listening.
async fn serve(socket: TcpStream, plan: Plan, books: Books) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let mut socket = BufReader::new(socket);
    loop {
        let request = read_request(&mut socket).await?;
        let order = request.body["order"].as_u64().unwrap();
        let script = plan.script(order, request.attempt);
        let (act, stall) = match request.calm {
            true => (Act::Pay, Duration::ZERO),
            false => (script.act, script.stall),
        };
        let line = {
            let mut books = books.lock().unwrap();
            books.push(Call {
                order,
                attempt: request.attempt,
                decision: request.decision,
                act,
                stall,
                arrived: Instant::now(),
                paid_cents: None,
                replied: None,
                stage: Stage::Working,
            });
            books.len() - 1
        };
        let payment = request.body["amount"].as_u64().filter(|_| act.pays());
        if script.pays_first {
            books.lock().unwrap()[line].paid_cents = payment;
        }
        tokio::time::sleep(stall).await;
        books.lock().unwrap()[line].paid_cents = payment;
        let replied = match act.reply() {
            Some(reply) => socket.write_all(reply.as_bytes()).await.is_ok(),
            None => false,
        };
        let call = &mut books.lock().unwrap()[line];
        (call.replied, call.stage) = (replied.then(Instant::now), Stage::Finished);
        call.replied?;
    }
}

async fn read_request(socket: &mut BufReader<TcpStream>) -> Option<Request> {
    let (mut line, mut length) = (String::new(), 0);
    let (mut decision, mut attempt, mut calm) = (String::new(), 0, false);
    while line != "\r\n" {
        line.clear();
        socket.read_line(&mut line).await.ok().filter(|n| *n > 0)?;
        match line.trim_end().split_once(": ") {
            Some(("content-length", value)) => length = value.parse().unwrap(),
            Some(("x-attp-decision-id", value)) => decision = value.into(),
            Some(("x-try", value)) => attempt = value.parse().unwrap(),
            Some(("x-calm", value)) => calm = value == "true",
            _ => {}
        }
    }
    let mut body = vec![0; length];
    socket.read_exact(&mut body).await.ok()?;
    Some(Request {
        body: serde_json::from_slice(&body).unwrap(),
        decision,
        attempt,
        calm,
    })
}
