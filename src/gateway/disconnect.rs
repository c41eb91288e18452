//! Keeps waiting for the upstream's reply after the caller disconnects.
//!
//! When a connection closes, the server drops the request's future or the response body. If money
//! or an idempotency key depends on the reply, the future or body moves to a background task.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};

use super::Gateway;
use super::settlement::PendingActions;
use crate::guard::Guard;

/// A future or stream that, if dropped early, continues in the background until the outcome of its
/// actions is known or `limit` has passed.
pub struct FinishOnDrop<T: RunToCompletion> {
    /// `None` once it has ended.
    inner: Option<T>,
    actions: PendingActions,
    guard: Guard,
    limit: Duration,
}

pub trait RunToCompletion: Send + 'static {
    fn finish(self, actions: PendingActions) -> impl Future<Output = ()> + Send;
}

impl Gateway {
    pub(super) fn finish_on_disconnect<T: RunToCompletion>(
        &self,
        actions: &PendingActions,
        inner: T,
    ) -> FinishOnDrop<T> {
        FinishOnDrop {
            inner: Some(inner),
            actions: actions.clone(),
            guard: self.guard.clone(),
            limit: self.upstream_timeout,
        }
    }
}

impl<T: Send + 'static> RunToCompletion for BoxFuture<'static, T> {
    async fn finish(self, _: PendingActions) {
        self.await;
    }
}

impl<T: Send + 'static> RunToCompletion for BoxStream<'static, T> {
    async fn finish(mut self, actions: PendingActions) {
        while actions.must_outlive_caller() && self.next().await.is_some() {}
    }
}

impl<T: Send + 'static> Future for FinishOnDrop<BoxFuture<'static, T>> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(inner) = &mut self.inner else {
            return Poll::Pending;
        };
        let output = std::task::ready!(inner.poll_unpin(context));
        self.inner = None;
        Poll::Ready(output)
    }
}

impl<T: Send + 'static> Stream for FinishOnDrop<BoxStream<'static, T>> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let Some(inner) = &mut self.inner else {
            return Poll::Ready(None);
        };
        let item = std::task::ready!(inner.poll_next_unpin(context));
        self.inner.take_if(|_| item.is_none());
        Poll::Ready(item)
    }
}

impl<T: RunToCompletion> Drop for FinishOnDrop<T> {
    fn drop(&mut self) {
        let must_finish =
            self.actions.must_outlive_caller() && self.actions.progress().may_have_arrived();
        if let Some(inner) = self.inner.take().filter(|_| must_finish) {
            let finishing = inner.finish(self.actions.clone());
            let limit = self.limit;
            (self.guard.0.reports)
                .spawn(async move { tokio::time::timeout(limit, finishing).await });
        }
    }
}
