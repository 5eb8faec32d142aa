// Prints ../table.json, from the data of the pinned @pydantic/genai-prices.
import { readFileSync } from "node:fs";
import { findProvider } from "@pydantic/genai-prices";

// The day on which the pinned version was taken. Change it with the version.
const taken = "2026-12-25";

// `current` picks the generations among which the dearest model is found. `surcharges` are percentages that the
// package lacks, from https://platform.claude.com/docs/en/about-claude/pricing.
const providers = {
  anthropic: { id: "anthropic", current: /^claude-[a-z]+-[5-9]/, surcharges: { fast: 200, us: 110 } },
  openai: { id: "openai", current: /^gpt-[5-9]/ },
  gemini: { id: "google", current: /^gemini-[3-9]/, only: /^gemini/ },
};

const escape = (text) => text.toLowerCase().replace(/[.*+?^${}()|[\]\\]/g, "\\$&");

// Returns the patterns of which a name must match one. Go has no look-ahead, so what it must not match goes in except.
function patterns(rule, except) {
  if (rule.or) return rule.or.flatMap((part) => patterns(part, except));
  if (rule.equals) return [`^${escape(rule.equals)}$`];
  if (rule.starts_with) return [`^${escape(rule.starts_with)}`];
  if (rule.ends_with) return [`${escape(rule.ends_with)}$`];
  if (rule.contains) return [escape(rule.contains)];
  if (rule.regex && !rule.regex.includes("(?!")) return [rule.regex];
  const excluded = rule.and?.length === 2 && /^\^\(\?!(.*)\)$/.exec(rule.and[1].regex);
  if (!excluded) throw new Error(`unknown kind of match: ${JSON.stringify(rule)}`);
  except.push(excluded[1]);
  return patterns(rule.and[0], except);
}

function startOf({ constraint }) {
  if (constraint && constraint.type !== "start_date") throw new Error(`unknown constraint ${constraint.type}`);
  return constraint?.start_date ?? "";
}

const tierOf = (variant) => variant.when.service_tier ?? variant.when.processing;
const sorted = (values) => [...new Set(values)].sort((a, b) => (a < b ? -1 : 1));

// Returns a row for each size of prompt that has prices of its own.
function bySize(prices) {
  const sizes = Object.values(prices).flatMap((price) => price.tiers?.map((tier) => tier.start) ?? []);
  return sorted([0, ...sizes]).map((above) => {
    const at = (price) => price?.tiers?.findLast((tier) => tier.start <= above)?.price ?? price?.base ?? price;
    const input = at(prices.input_mtok) ?? 0;
    const write = at(prices.cache_write_mtok) ?? input;
    return {
      above: above || undefined,
      input,
      cache_read: at(prices.cache_read_mtok) ?? input,
      cache_write: write,
      cache_write_1h: at(prices.cache_write_1h_mtok) ?? write,
      output: at(prices.output_mtok) ?? 0,
      web_searches: at(prices.web_searches_kcount),
    };
  });
}

// Returns a model's rows: the standard tier first, and within a tier by date and then by size.
function rows(model) {
  const history = Array.isArray(model.prices) ? model.prices : [{ prices: model.prices }];
  const variants = (model.price_variants ?? []).filter((variant) => tierOf(variant) !== "default");
  return sorted(["", ...variants.map(tierOf)]).flatMap((tier) => {
    const own = variants.filter((variant) => tierOf(variant) === tier);
    return sorted([...history, ...own].map(startOf)).flatMap((from) => {
      const begun = (entry) => startOf(entry) <= from;
      if (tier && !own.some(begun)) return [];
      const layers = [history.findLast(begun) ?? history[0], ...own.filter(begun).reverse()];
      const prices = Object.assign({}, ...layers.map((layer) => layer.prices));
      return bySize(prices).map((row) => ({ tier: tier || undefined, from: from || undefined, ...row }));
    });
  });
}

// A model that is charged by the hour is left out, so that it is not taken for a free one.
const byTheToken = (model) => !JSON.stringify(model.prices).includes("_hours");

function describe({ id, current, only = /./, surcharges }) {
  const models = findProvider({ providerId: id }).models
    .filter((model) => only.test(model.id) && byTheToken(model))
    .map((model) => {
      const except = [];
      const match = patterns(model.match, except).join("|");
      return { id: model.id, match, except: except.join("|") || undefined, rows: rows(model) };
    });
  const cost = (model) => {
    const row = model.rows.findLast((r) => !r.tier && !r.above && (r.from ?? "") <= taken);
    return row.input + row.output;
  };
  const dearest = models.filter((model) => current.test(model.id)).reduce((a, b) => (cost(b) > cost(a) ? b : a));
  return { dearest: dearest.id, surcharges, models };
}

const { version } = JSON.parse(
  readFileSync(new URL("node_modules/@pydantic/genai-prices/package.json", import.meta.url), "utf8"),
);
const table = {
  source: `pydantic/genai-prices ${version}, under the MIT licence in LICENSE.genai-prices`,
  taken,
  providers: Object.fromEntries(Object.entries(providers).map(([name, provider]) => [name, describe(provider)])),
};
// One model a line, so that a change of prices reads well as a diff.
console.log(JSON.stringify(table).replaceAll('{"id":', '\n{"id":'));
