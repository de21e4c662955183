// A service with no security code. It listens on loopback, so that only the gateway can reach it.
require("node:http")
  .createServer((request, response) => {
    const name = decodeURIComponent(request.headers["x-forwarded-preferred-username"] ?? "stranger");
    response.setHeader("content-type", "text/plain; charset=utf-8");
    response.end(`Hello, ${name}. This is ${request.url}\n`);
  })
  .listen(process.env.PORT ?? 3000, "127.0.0.1");
