#include <fmt/format.h>

#include "common/addressing/eras.h"
#include "fs/admin/requests.h"
#include "fs/cli/command_table.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

struct KeyArguments {
  std::string name;
  bool read_only = false;
};

Status make_key(const Volume& volume, const KeyArguments& wanted) {
  TRY(check_label(wanted.name, "key"));
  LET(const auto link, Link::connected(volume));
  const KeyClaim claim{link->runtime.random(), wanted.read_only};
  pb::Request request;
  request.mutable_create_key()->set_id(claim.id);
  request.mutable_create_key()->set_name(wanted.name);
  request.mutable_create_key()->set_read_only(wanted.read_only);
  TRY(link->runtime.run(administer(link->client, std::move(request))));
  fmt::print("{}\n", claim.key(link->client.caller().keyring().secrets().front()));
  return flush_output();
}

Status withdraw_key(const Volume& volume, const std::string& name) {
  LET(const auto link, Link::connected(volume));
  TRY(link->runtime.run(check_administrator(link->client)));
  const auto& keys = link->client.locator().map().volume().keys();
  const auto key = std::ranges::find(keys, name, &pb::ClientKey::name);
  if (key == keys.end())
    return invalid("there is no key " + quote(name) + "; lhrsfs key list shows them");
  pb::Request request;
  request.set_revoke_key(key->id());
  return link->runtime.run(administer(link->client, std::move(request)));
}

Status list_keys(const Volume& volume, bool as_json) {
  LET(const auto link, Link::connected(volume));
  boost::json::array list;
  for (const pb::ClientKey& key : link->client.locator().map().volume().keys()) {
    list.push_back(boost::json::object{{"name", as_text(key.name())},
                                       {"read_only", key.read_only()},
                                       {"time", format_time(key.time())}});
    if (!as_json)
      fmt::print("{}  {:10}  {}\n", format_time(key.time()),
                 key.read_only() ? "read-only" : "read-write", on_one_line(key.name()));
  }
  if (as_json) fmt::print("{}\n", boost::json::serialize(list));
  return flush_output();
}

}  // namespace

void add_key_commands(CommandTable& table) {
  const auto given = std::make_shared<KeyArguments>();
  table.add_group("key", "Let a client in without giving it the secret", "create ~/mnt laptop");
  CLI::App& create =
      table.add_for_volume("key create", "Print a new key, which serves as a --secret-file",
                           "~/mnt laptop --read-only >laptop.key",
                           [given](const Volume& volume) { return make_key(volume, *given); });
  CommandTable::add_argument(create, "NAME", given->name, "Whose it is");
  create.add_flag("--read-only", given->read_only, "Its mounts can change nothing");
  CommandTable::add_argument(
      table.add_for_volume(
          "key revoke", "Refuse a key from now on, also where it is in use", "~/mnt laptop",
          [given](const Volume& volume) { return withdraw_key(volume, given->name); }),
      "NAME", given->name, "As key list shows it");
  table.add_json(table.add_for_volume(
      "key list", "Show when each key was made, what it may do, and its name", "~/mnt",
      [&table](const Volume& volume) { return list_keys(volume, table.json); }));
}

}  // namespace lhrs
