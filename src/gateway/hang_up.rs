//! Goes on waiting for the service when the caller has hung up.
//!
//! The server drops a request's future, and then its reply's body, when the connection closes. If
//! money or an idempotency key depends on the reply, they move to a task instead.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};

use super::Gateway;
use super::settlement::OpenActions;
use crate::guard::Guard;

/// A future or a stream that is run to its actions' end even if it is dropped.
pub struct Persistent<T: Finish> {
    /// `None` once it has ended.
    inner: Option<T>,
    actions: OpenActions,
    guard: Guard,
    limit: Duration,
}

pub trait Finish: Send + 'static {
    fn finish(self, actions: OpenActions) -> impl Future<Output = ()> + Send;
}

impl Gateway {
    pub(super) fn despite_hang_up<T: Finish>(
        &self,
        actions: &OpenActions,
        inner: T,
    ) -> Persistent<T> {
        Persistent {
            inner: Some(inner),
            actions: actions.clone(),
            guard: self.guard.clone(),
            limit: self.upstream_timeout,
        }
    }
}

impl<T: Send + 'static> Finish for BoxFuture<'static, T> {
    async fn finish(self, _: OpenActions) {
        self.await;
    }
}

impl<T: Send + 'static> Finish for BoxStream<'static, T> {
    async fn finish(mut self, actions: OpenActions) {
        while actions.outlast_caller() && self.next().await.is_some() {}
    }
}

impl<T: Send + 'static> Future for Persistent<BoxFuture<'static, T>> {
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

impl<T: Send + 'static> Stream for Persistent<BoxStream<'static, T>> {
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

impl<T: Finish> Drop for Persistent<T> {
    fn drop(&mut self) {
        let is_wanted = self.actions.outlast_caller() && self.actions.progress().may_have_arrived();
        if let Some(inner) = self.inner.take().filter(|_| is_wanted) {
            let finishing = inner.finish(self.actions.clone());
            let limit = self.limit;
            (self.guard.0.reports)
                .spawn(async move { tokio::time::timeout(limit, finishing).await });
        }
    }
}
