// Serves "ok" behind express-rate-limit: node limiter.mjs PORT CALLS SECONDS.
import express from "express";
import { rateLimit } from "express-rate-limit";

const [port, limit, seconds] = process.argv.slice(2).map(Number);
express()
  .use(rateLimit({ windowMs: seconds * 1000, limit, standardHeaders: "draft-8" }))
  .use((_request, response) => response.send("ok"))
  .listen(port, "127.0.0.1");
