// Requests. The addresses are relative, and so carry the token.

const KEPT = 40;
const views = new Map();

async function ask(address, options) {
  let response;
  try {
    response = await fetch(address, options);
    if (response.ok) return await response.json();
  } catch {
    throw new Error("The server does not answer. Start muse-empbh inspect again, and open the address that it prints.");
  }
  throw new Error(await response.text());
}

export const get = (name, query = {}) => ask(`${name}?${new URLSearchParams(query)}`);

export const post = (name, body) =>
  ask(name, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

// What does not change is asked for once, so that it can be fetched ahead.
export function view(name, query) {
  const key = JSON.stringify([name, query]);
  const answer = views.get(key) ?? get(name, query);
  views.delete(key);
  views.set(key, answer);
  answer.catch(() => views.delete(key));
  if (views.size > KEPT) views.delete(views.keys().next().value);
  return answer;
}

export const forgetViews = () => views.clear();
