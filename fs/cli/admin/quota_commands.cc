#include <fmt/format.h>

#include "fs/admin/quota_tree.h"
#include "fs/admin/requests.h"
#include "fs/cli/command_table.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

struct QuotaArguments {
  std::string directory;
  std::optional<uint64_t> bytes;
  uint32_t files = 0;
};

using QuotaAction = std::function<Task<Status>(Catalog&, InodeId)>;

Status on_directory(const CommandTable& table, const std::string& path, bool changes,
                    const QuotaAction& action) {
  LET(const VolumeFile file, VolumeFile::at(path));
  if (!file.is_directory)
    return invalid(quote(path) + " is not a directory; only those have quotas");
  if (changes && file.read_only)
    return invalid(quote(path) + " is on a read-only mount; use another");
  LET(const auto link, Link::connected(table.with_credentials(file.volume)));
  if (changes) TRY(link->runtime.run(check_administrator(link->client)));
  Catalog catalog(link->client);
  Status done = link->runtime.run(action(catalog, file.id));
  if (!done && is_errno(done.error(), ENODATA))
    return invalid(quote(path) + " has no quota of its own; lhrsfs quota set gives it one");
  if (done.is(Code::kPosix)) return invalid(quote(path) + " has been removed meanwhile");
  // By then every mount reckons with the change.
  if (done && changes) link->runtime.run_task(pause(link->runtime, kCacheTime * 6 / 5));
  return done;
}

Task<Status> print_quota(Catalog& catalog, InodeId id, bool as_json) {
  CO_LET(const QuotaStanding quota, co_await get_quota(catalog, id));
  const pb::Quota& limits = quota.limits;
  if (as_json) {
    const auto limit = [](uint64_t value) {
      return value == 0 ? boost::json::value() : boost::json::value(value);
    };
    fmt::print("{}\n",
               boost::json::serialize(boost::json::object{{"bytes", quota.bytes},
                                                          {"files", quota.files},
                                                          {"max_bytes", limit(limits.max_bytes())},
                                                          {"max_files", limit(limits.max_files())},
                                                          {"complete", !limits.unsettled()}}));
    co_return Ok{};
  }
  fmt::print("Bytes: {} of {}\nFiles: {} of {}\n", format_size(quota.bytes),
             limits.max_bytes() == 0 ? "any" : format_size(limits.max_bytes()), quota.files,
             limits.max_files() == 0 ? "any" : std::to_string(limits.max_files()));
  if (limits.unsettled())
    fmt::print("These are incomplete. If no quota set or quota remove is running, run it again.\n");
  co_return Ok{};
}

}  // namespace

void add_quota_commands(CommandTable& table) {
  const auto given = std::make_shared<QuotaArguments>();
  const auto add = [&](const std::string& name, const std::string& summary,
                       const std::string& example, QuotaAction action) -> CLI::App& {
    CLI::App& command =
        table.add("quota " + name, summary, example, [=, &table, action = std::move(action)] {
          return on_directory(table, given->directory, name != "get", action);
        });
    CommandTable::add_argument(command, "DIR", given->directory, "A directory on a mount");
    table.add_credentials(command);
    return command;
  };
  table.add_group("quota", "Limit the bytes and files below a directory",
                  "set ~/mnt/alice --bytes 10G");
  CLI::App& set = add(
      "set", "Count what is below a directory, and limit it",
      "~/mnt/alice --bytes 10G --files 100000", [given](Catalog& catalog, InodeId id) {
        return set_quota(catalog, id, given->bytes,
                         given->files == 0 ? std::nullopt : std::optional<uint64_t>(given->files));
      });
  add_size(set, "--bytes", given->bytes, "The sum of the files' sizes (as it is, or any)");
  add_count(set, "--files", given->files, "Files, directories and links (as it is, or any)");
  table.add_json(
      add("get", "Show what a directory has, and may have", "~/mnt/alice",
          [&table](Catalog& catalog, InodeId id) { return print_quota(catalog, id, table.json); }));
  add("remove", "Take a directory's quota away", "~/mnt/alice", remove_quota);
}

}  // namespace lhrs
