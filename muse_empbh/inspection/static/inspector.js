// The inspector's name. It is kept in a cookie, which unlike other storage does not depend on the port.

const COOKIE = "muse-empbh-inspector";

function stored() {
  try {
    return JSON.parse(decodeURIComponent(document.cookie.match(`(?:^|; )${COOKIE}=([^;]*)`)[1]));
  } catch {
    return {};
  }
}

// The name that was last used here, unless the server was started with another --inspector since.
export function recallName({ given, login }) {
  const last = stored();
  return (given === null || given === last.given ? last.name : null) ?? given ?? login;
}

export function keepName(name, { given }) {
  const value = encodeURIComponent(JSON.stringify({ name, given: given ?? stored().given }));
  document.cookie = `${COOKIE}=${value}; path=/; max-age=31536000; samesite=strict`;
}
