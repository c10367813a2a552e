// Asking the gateway. The token comes in the URL's fragment, stays with this tab, and goes out in a header.

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return;
  sessionStorage.setItem("token", token);
  history.replaceState(null, "", "#/");
}

export async function ask(path, query = {}, method = "GET") {
  const token = sessionStorage.getItem("token");
  if (!/^[ -~]+$/.test(token ?? "")) throw new Refusal(401, "there is no token");
  const request = fetch(`dashboard/${path}?${new URLSearchParams(query)}`, {
    method,
    headers: { Authorization: `Bearer ${token}` },
  });
  const answer = await request.catch(() => Promise.reject(new Refusal(0, "cannot reach the gateway")));
  if (!answer.ok) throw new Refusal(answer.status, await answer.text());
  return answer.headers.get("content-type") === "image/png" ? answer.blob() : answer.json();
}

// For slow work: while one call runs, further ones make it run just once more.
export function oneAtATime(work) {
  let running = false, again = false;
  return async function request() {
    again = running;
    if (running) return;
    running = true;
    try {
      await work();
    } finally {
      running = false;
      if (again) request();
    }
  };
}
