#include <fmt/format.h>

#include "fs/admin/requests.h"
#include "fs/admin/snapshots.h"
#include "fs/admin/trash_bin.h"
#include "fs/cli/command_table.h"
#include "fs/cli/mount_table.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

Status list_trash(const Volume& volume, bool as_json) {
  LET(const auto link, Link::connected(volume));
  Catalog catalog(link->client);
  TRY(link->runtime.run(collect_queued(link->client)));
  TrashBin bin(catalog);
  TRY(link->runtime.run(bin.load()));
  boost::json::array list;
  for (const TrashBin::Item& item : bin.items()) {
    const bool is_directory = S_ISDIR(item.inode.mode());
    const uint64_t bytes = S_ISREG(item.inode.mode()) ? item.inode.size() : 0;
    if (as_json) {
      list.push_back(boost::json::object{{"path", as_text(bin.path_of(item))},
                                         {"directory", is_directory},
                                         {"bytes", bytes},
                                         {"uid", item.inode.uid()},
                                         {"time", format_time(item.record.time())},
                                         {"expires", format_time(expiry_of(item.key))}});
    } else {
      fmt::print("{}  {:>10}  {}{}\n", format_time(item.record.time()), format_size(bytes),
                 on_one_line(bin.path_of(item)), is_directory ? "/" : "");
    }
  }
  if (as_json) fmt::print("{}\n", boost::json::serialize(list));
  return flush_output();
}

// As a mount does, with a lease of its own.
Task<Result<TrashBin::Outcome>> restore_as_mount(Client& client, InodeId start,
                                                 std::vector<std::string> path) {
  CO_TRY(co_await collect_queued(client));
  Vfs vfs(client, AccessTimes::kNever);
  TrashBin bin(vfs.catalog());
  CO_TRY(co_await bin.load());
  vfs.start();
  const auto outcome = co_await bin.restore(vfs, start, std::move(path));
  const Status stopped = co_await vfs.stop();
  co_return outcome && !stopped ? stopped.error() : outcome;
}

Status restore_path(const CommandTable& table, const std::string& given) {
  if (given.empty()) return invalid("the path is empty; give the one that the file had");
  Path path = std::filesystem::absolute(given).lexically_normal();
  if (!path.has_filename()) path = path.parent_path();
  // A link that has the name now is in the way, and is not to be followed.
  path = resolve(path.parent_path()) / path.filename();
  std::vector<std::string> names;
  for (; !mount_at(path) && path.has_relative_path(); path = path.parent_path())
    names.insert(names.begin(), path.filename());
  const auto top = VolumeFile::at(path);
  if (!top)
    return mount_at(path).value_or(MountEntry()).ours
               ? top.error()
               : invalid(quote(given) +
                         " is not on an lhrsfs mount; give the path that the file had there");
  if (top->read_only) return invalid(quote(given) + " is on a read-only mount; use another");
  LET(const auto link, Link::connected(table.with_credentials(top->volume)));
  const auto outcome = link->runtime.run(restore_as_mount(link->client, top->id, std::move(names)));
  if (outcome.is(Code::kPosix)) {
    return invalid(fmt::format("cannot restore all of {}: {}; what is left stays in the trash",
                               quote(given),
                               std::generic_category().message(outcome.error().posix)));
  }
  TRY(outcome);
  if (outcome->restored == 0 && outcome->in_the_way > 0)
    return invalid(quote(given) + " exists, and is never overwritten; move it away first");
  if (outcome->restored == 0)
    return invalid(quote(given) + " is not in the trash; lhrsfs trash list shows what is");
  // By then no mount has the old attributes cached.
  link->runtime.run_task(pause(link->runtime, kCacheTime));
  fmt::print("Restored {}.\n", counted(outcome->restored, "name"));
  if (outcome->in_the_way > 0)
    fmt::print("Left {} in the trash, where others have taken their place.\n",
               counted(outcome->in_the_way, "name"));
  return Ok{};
}

Status purge_all(const Volume& volume) {
  LET(const auto link, Link::connected(volume));
  TRY(link->runtime.run(check_administrator(link->client)));
  TRY(link->runtime.run(collect_queued(link->client)));
  Catalog catalog(link->client);
  LET(const uint64_t count, link->runtime.run(empty_trash(catalog)));
  fmt::print("Deleted {} for good; lhrsfs wait returns once the space is free.\n",
             counted(count, "name"));
  return Ok{};
}

}  // namespace

void add_trash_commands(CommandTable& table) {
  const auto path = std::make_shared<std::string>();
  table.add_group("trash", "Bring back what was deleted, on a volume with --trash",
                  "restore ~/mnt/notes.txt");
  table.add_json(table.add_for_volume(
      "trash list", "Show when each name was deleted, its size and its path", "~/mnt",
      [&table](const Volume& volume) { return list_trash(volume, table.json); }));
  CLI::App& restore =
      table.add("trash restore", "Bring back a file or a whole tree; it never overwrites",
                "~/mnt/notes.txt", [&table, path] { return restore_path(table, *path); });
  CommandTable::add_argument(restore, "PATH", *path, "Where it was, on a mount");
  table.add_credentials(restore);
  table.add_for_volume("trash empty", "Delete all that is in the trash for good", "~/mnt",
                       purge_all);
}

}  // namespace lhrs
