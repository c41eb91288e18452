//! A shop that takes payments from agents. Run it with the authority's URL in `AUTHORITY` and the
//! secret of the client `shop` in `SHOP_SECRET`.

use attp::guard::{Action, Agent, Guard, Refusal};
use axum::{Json, Router, routing::post};
use serde_json::{Value, json};

#[derive(serde::Deserialize)]
struct Payment {
    amount: u64,
    to: String,
}

async fn pay(agent: Agent, Json(payment): Json<Payment>) -> Result<Json<Value>, Refusal> {
    let action = Action::new("payment_initiate").amount(payment.amount);
    let permit = agent.authorize(action.counterparty(payment.to)).await?;
    // Move the money here. If it certainly did not move, call `permit.failed()` instead.
    let receipt = permit.succeeded().await.ok().flatten();
    Ok(Json(json!({"paidBy": agent.id(), "receipt": receipt})))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let guard = Guard::builder(std::env::var("AUTHORITY")?, "https://shop.example")
        .client("shop", std::env::var("SHOP_SECRET")?)
        .build()?;
    let app = Router::new()
        .route("/payments", post(pay))
        .layer(guard.layer().min_level(1));
    let address = std::env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    axum::serve(tokio::net::TcpListener::bind(address).await?, app).await?;
    Ok(())
}
