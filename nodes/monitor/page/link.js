// The connection to the run. It asks for one update at a time, and reconnects by itself.

const STALE_MS = 2500;
const RETRY_MS = 1000;

function unpack(buffer) {
  const start = 4 + new DataView(buffer).getUint32(0, true);
  const part = ([from, to]) => buffer.slice(start + from, start + to);
  return JSON.parse(new TextDecoder().decode(buffer.slice(4, start)), (key, value) => {
    if (Array.isArray(value?.$bytes)) return new Blob([part(value.$bytes)]);
    return Array.isArray(value?.$floats) ? new Float32Array(part(value.$floats)) : value;
  });
}

export class Link {
  /** `page` has opened(), request(), async update(update), reply(reply) and lost(). */
  constructor(page) {
    this.page = page;
    this.connect();
    setInterval(() => this.watch(), 250);
  }

  connect() {
    const socket = (this.socket = new WebSocket(`ws://${location.host}/live`));
    this.heard = performance.now();
    socket.binaryType = "arraybuffer";
    socket.onopen = () => {
      this.page.opened();
      this.ask(socket);
    };
    socket.onmessage = async ({ data }) => {
      const message = unpack(data);
      if ("done" in message || "refused" in message) return this.page.reply(message);
      this.heard = performance.now();
      await this.page.update(message);
      requestAnimationFrame(() => this.ask(socket)); // A hidden page gets no frames, and so costs the run nothing.
    };
    socket.onclose = () => this.drop();
  }

  drop() {
    Object.assign(this.socket, { onclose: null, onmessage: null, onopen: null }).close();
    this.socket = null;
    this.page.lost();
    setTimeout(() => this.connect(), RETRY_MS);
  }

  watch() {
    if (!this.socket || performance.now() - this.heard < STALE_MS) return;
    if (document.hidden) this.page.lost();
    else this.drop();
  }

  ask(socket) {
    if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(this.page.request()));
  }

  command(command, details) {
    if (this.socket?.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify({ command, ...details }));
    else this.page.reply({ refused: "There is no connection to the run." });
  }
}
