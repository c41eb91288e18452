// Uses the console in Chromium as an operator would, by keyboard alone, and prints what it saw.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const { authority, subject } = JSON.parse(process.argv[2]);
const shop = { authorization: `Basic ${btoa("shop:demo-only-shop-secret")}` };
const post = async (path, body, headers) => (await fetch(authority + path, { method: "POST", body, headers })).json();
const { access_token: token } = await post("/oauth/token", new URLSearchParams({
  grant_type: "urn:ietf:params:oauth:grant-type:token-exchange",
  subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
  subject_token: subject,
}));
const isActive = async () => (await post("/oauth/introspect", new URLSearchParams({ token }), shop)).active;
const pay = (magnitude) => post("/v1/actions", JSON.stringify({
  token, actionId: `browser-${magnitude}`, action: "payment_initiate", magnitude, counterparty: "Acme Ltd",
}), shop);

const seen = { complaints: [] };
let held;
for (const cents of [100, 500, 1000, 5000, 10000]) held = await pay(cents);
seen.held = held.decision;

const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--no-proxy-server"] });
let page;

async function press(role, name) {
  const target = page.getByRole(role, { name, exact: true });
  await target.waitFor();
  for (let tabs = 0; !(await target.evaluate((it) => it === document.activeElement)); tabs++) {
    if (tabs > 60) throw new Error(`the keyboard does not reach ${name}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

async function enter(field, text) {
  await field.fill(text);
  await page.keyboard.press("Enter");
}

async function logIn(user) {
  page = await browser.newPage();
  page.setDefaultTimeout(120_000);
  await page.goto(`${authority}/console/reviews`);
  await press("link", "Log in with single sign-on");
  await page.locator("#username").fill(user);
  await enter(page.locator("#password"), `demo-only-${user}`);
}

try {
  await logIn("visitor");
  await page.getByText("Your account is not an operator").waitFor();

  await logIn("operator-1");
  await page.getByText("100.00 USD to Acme Ltd").waitFor();
  page.on("console", (message) => message.type() === "error" && seen.complaints.push(message.text()));
  page.on("request", (request) => request.url().startsWith(authority) || seen.complaints.push(request.url()));
  await press("link", "Approve");
  await enter(page.getByLabel("Reason"), "a known supplier");
  await page.getByText("The action is approved").waitFor();
  seen.approved = (await pay(10000)).decision;

  await press("link", "Overview");
  await enter(page.getByRole("searchbox"), "Agent-L3");
  await press("link", "service-account-agent-l3");
  await press("link", "Kill agent");
  seen.activeBefore = await isActive();
  await enter(page.getByLabel("Reason"), "it probes its limit");
  await page.getByText("The agent is killed").waitFor();
  seen.activeAfter = await isActive();
  const agentPage = new URL(page.url()).pathname;
  const operator = { authorization: "Bearer demo-only-operator-2-token" };
  const agent = await fetch(authority + agentPage.replace("console", "v1"), { headers: operator });
  seen.killedBy = (await agent.json()).stop.by;
  seen.cookiesForScripts = await page.evaluate(() => document.cookie);

  await page.setViewportSize({ width: 360, height: 740 });
  const sections = ["", "/agents", "/reviews?queue=anomalies", "/hints", "/audit", "/inspector"];
  for (const path of [agentPage, ...sections.map((section) => `/console${section}`)]) {
    await page.goto(authority + path);
    const overflows = await page.evaluate(() => document.documentElement.scrollWidth > innerWidth);
    if (overflows) seen.complaints.push(`${path} is wider than a phone`);
  }
  console.log(JSON.stringify(seen));
} catch (error) {
  console.error(page?.url(), await page?.locator("body").innerText());
  throw error;
} finally {
  await browser.close();
}
