// The gateway's API, and the session that the console has with it.

/** @typedef {Record<string, any>} Row An object of the API. The OpenAPI document has its fields. */

export const session = {
  token: sessionStorage.getItem("token") || "",
  user: "",
  /** @type {string[]} The commands that the user may give. */
  commands: [],
  onEnd: () => {},
};

/** @param {string} token */
export function keep(token) {
  session.token = token;
  sessionStorage.setItem("token", token);
}

/** @param {string} command */
export const may = (command) => session.commands.includes(command);

/**
 * @param {string} method
 * @param {string} path
 * @param {Row} given Those that are empty are left out.
 * @param {boolean} isPoll A poll does not keep the session alive.
 */
export async function request(method, path, given = {}, isPoll = false) {
  const entries = Object.entries(given).filter(([, value]) => value !== "" && value !== undefined);
  const hasBody = !["GET", "DELETE"].includes(method);
  /** @type {Record<string, string>} */
  const headers = { authorization: `Bearer ${session.token}` };
  if (isPoll) headers["sigrelay-background"] = "1";
  const response = await fetch(`/api/v1/${path}?${new URLSearchParams(hasBody ? [] : entries)}`, {
    method,
    headers,
    body: hasBody ? JSON.stringify(Object.fromEntries(entries)) : undefined,
    signal: isPoll ? timeout(5000) : undefined,
  });
  if (response.ok) return response;
  if (response.status === 401 && path !== "login") session.onEnd();
  throw new Error((await response.json()).error);
}

/** @param {number} milliseconds */
function timeout(milliseconds) {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), milliseconds);
  return controller.signal;
}

/** @type {(method: string, path: string, given?: Row) => Promise<any>} */
export const call = async (method, path, given) => (await request(method, path, given)).json();

/** @type {(path: string, given?: Row) => Promise<any>} */
export const poll = async (path, given) => (await request("GET", path, given, true)).json();

/** @type {(name: string, path: string, given: Row) => Promise<void>} */
export const save = async (name, path, given) => offer(name, await (await request("GET", path, given)).blob());

/** @type {(name: string, contents: Blob) => void} */
export function offer(name, contents) {
  const href = URL.createObjectURL(contents);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
