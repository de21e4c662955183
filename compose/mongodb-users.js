// Run by the MongoDB image at its first start: a user for each service, who can reach only that service's databases.
const { readFileSync } = require("fs");

const everywhere = ["client", "resource-server", "none", "introspection", "internal-token", "policy", "opa"];
const runsIn = { tea: everywhere, milk: everywhere, identity: ["internal-token"] };

for (const [service, configurations] of Object.entries(runsIn)) {
  db.getSiblingDB("admin").createUser({
    user: service,
    pwd: readFileSync(`/secrets/mongodb-${service}`, "utf8"),
    roles: configurations.map((name) => ({ role: "readWrite", db: `${name}-${service}` })),
  });
}
