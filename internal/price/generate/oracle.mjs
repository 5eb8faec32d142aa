// Prints calls to every model, with what genai-prices says that they cost, as JSON lines.
import { calcPrice, findProvider } from "@pydantic/genai-prices";

const providers = { anthropic: "anthropic", openai: "openai", gemini: "google" };
const days = ["2025-01-01", "2026-03-12", "2026-03-13", "2026-10-13", "2026-12-01", "2027-02-01"];
const contexts = {
  "": undefined,
  batch: { processing: "batch" },
  flex: { service_tier: "flex" },
  priority: { service_tier: "priority" },
  unheard: { service_tier: "unheard" },
};
// Each size at which a price steps up, and one token more.
const prompts = [9_000, 100_000, 100_001, 128_000, 128_001, 200_000, 200_001, 272_000, 272_001];

function names(rule) {
  const parts = rule.or ?? rule.and;
  if (parts) return parts.flatMap(names);
  if (rule.starts_with) return [rule.starts_with, `${rule.starts_with}-20260101`, `${rule.starts_with}-tts`];
  return [rule.equals ?? rule.contains ?? rule.ends_with].filter(Boolean);
}

function print(provider, model, day, tier, prompt) {
  const use = { Tier: tier, CacheRead: 4001, CacheWrite: 1003, CacheWrite1h: 507, Output: 811, WebSearches: 2 };
  use.Input = prompt - use.CacheRead - use.CacheWrite - use.CacheWrite1h;
  const usage = {
    input_tokens: prompt,
    cache_read_tokens: use.CacheRead,
    cache_write_tokens: use.CacheWrite + use.CacheWrite1h,
    cache_write_1h_tokens: use.CacheWrite1h,
    output_tokens: use.Output,
    web_searches: use.WebSearches,
  };
  const options = { providerId: providers[provider], timestamp: new Date(day), priceContext: contexts[tier] };
  const dollars = calcPrice(usage, model, options)?.total_price;
  console.log(JSON.stringify({ call: { Provider: provider, Name: model }, use, time: options.timestamp, dollars }));
}

for (const [provider, providerId] of Object.entries(providers)) {
  for (const model of findProvider({ providerId }).models) {
    if ((provider === "gemini" && !model.id.startsWith("gemini")) || JSON.stringify(model.prices).includes("_hours")) {
      continue;
    }
    const all = names(model.match);
    for (const name of [...all, `${model.id}-2026-01-01`]) print(provider, name, days[4], "", prompts[0]);
    for (const tier of Object.keys(contexts)) {
      for (const day of days) print(provider, all[0], day, tier, prompts[0]);
      for (const prompt of prompts) print(provider, all[0], days[4], tier, prompt);
    }
  }
}
