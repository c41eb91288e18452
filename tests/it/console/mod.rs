//! The console over plain HTTP. The Keycloak test drives it in a real browser.

mod logins;
mod overload;
mod pages;

use std::collections::BTreeMap;

use reqwest::RequestBuilder;

use crate::support::*;

/// Keeps cookies and the form guard of the last page, and follows no redirect.
#[derive(Clone)]
pub struct Browser {
    url: String,
    http: reqwest::Client,
    cookies: BTreeMap<String, String>,
    csrf: String,
}

impl Browser {
    pub fn at(url: &str) -> Self {
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none());
        Self {
            url: url.into(),
            http: http.build().unwrap(),
            cookies: BTreeMap::new(),
            csrf: String::new(),
        }
    }

    async fn logged_in(attp: &Attp, token: &str) -> Self {
        let mut browser = Self::at(&attp.url);
        assert_eq!(browser.log_in(token).await.status, 303);
        browser.page("/console").await;
        browser
    }

    pub async fn of_operator(attp: &Attp) -> Self {
        Self::logged_in(attp, &secret_of("ops-1")).await
    }

    async fn log_in(&mut self, token: &str) -> Answer {
        self.page("/console/login").await;
        self.post("/console/login", &[("token", token)]).await
    }

    pub async fn get(&mut self, path: &str) -> Answer {
        self.send(self.http.get(format!("{}{path}", self.url)))
            .await
    }

    /// The text of a page that must be there.
    pub async fn page(&mut self, path: &str) -> String {
        let answer = self.get(path).await;
        assert_eq!(answer.status, 200, "{path}: {}", answer.text);
        answer.text
    }

    pub async fn shows(&mut self, path: &str, words: &[&str]) {
        self.get(path).await.refused(200, words);
    }

    async fn post(&mut self, path: &str, form: &[(&str, &str)]) -> Answer {
        let mut form = form.to_vec();
        if form.iter().all(|(name, _)| *name != "csrf") {
            form.push(("csrf", &self.csrf));
        }
        self.send(self.http.post(format!("{}{path}", self.url)).form(&form))
            .await
    }

    /// Confirms a deed, and gives the page that follows.
    async fn confirm(&mut self, deed: &str, id: &str, form: &[(&str, &str)]) -> String {
        let path = format!("/console/confirm/{deed}?id={}", encoded(id));
        self.page(&path).await;
        let done = self
            .post(&path, &[form, &[("reason", "on call")]].concat())
            .await;
        assert_eq!(done.status, 303, "{}", done.text);
        self.page(location(&done)).await
    }

    async fn send(&mut self, request: RequestBuilder) -> Answer {
        let cookies: Vec<_> = self
            .cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect();
        let answer = Answer::of(request.header("cookie", cookies.join("; "))).await;
        for line in answer.headers.get_all("set-cookie") {
            let line = line.to_str().unwrap();
            assert!(line.contains("; HttpOnly; SameSite=Lax"), "{line}");
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        if let Some(csrf) = after(&answer.text, "name=\"csrf\" value=\"") {
            self.csrf = csrf;
        }
        answer
    }
}

fn location(answer: &Answer) -> &str {
    answer.headers["location"].to_str().unwrap()
}

/// The rest of the first attribute that begins with `start`.
fn after(page: &str, start: &str) -> Option<String> {
    Some(
        page.split_once(start)?
            .1
            .split('"')
            .next()?
            .replace("&amp;", "&"),
    )
}
