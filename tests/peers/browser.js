// Serves an empty page on each port, makes the same calls from each in Chromium, and prints what
// the page could read of the answers: null where the browser withheld one.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { chromium } from "playwright-core";

const { ports, calls } = JSON.parse(process.argv[2]);
const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({
  executablePath,
  args: ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});

async function call({ url, headers, body }) {
  const post = { method: "POST", body: JSON.stringify(body), headers: { ...headers, "content-type": "application/json" } };
  try {
    const response = await fetch(url, body ? post : { headers });
    return { status: response.status, headers: Object.fromEntries(response.headers), text: await response.text() };
  } catch {
    return null;
  }
}

const seen = [];
for (const port of ports) {
  const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("<title>Agent</title>"));
  await once(site.listen(port, "127.0.0.1").unref(), "listening");
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${port}/`);
  const answers = {};
  for (const [name, request] of Object.entries(calls)) answers[name] = await page.evaluate(call, request);
  seen.push(answers);
}
await browser.close();
console.log(JSON.stringify(seen));
