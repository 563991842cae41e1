#include <fmt/format.h>
#include <poll.h>

#include <csignal>
#include <iostream>

#include "fs/admin/requests.h"
#include "fs/admin/transfer.h"
#include "fs/cli/command_table.h"
#include "fs/cli/output.h"

namespace lhrs {
namespace {

struct SnapshotArguments {
  std::string name;
  std::optional<std::string> since;
  bool yes = false;
};

// On a terminal.
class Progress {
 public:
  Progress(Runtime& runtime, std::string verb) : runtime_(runtime), verb_(std::move(verb)) {}
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress() { draw_progress("", {}); }

  void add(uint64_t bytes) {
    bytes_ += bytes;
    const Time now = runtime_.now();
    if (now < next_) return;
    next_ = now + 200ms;
    const uint64_t rate = bytes_ * 1000 / std::max<uint64_t>(to_milliseconds(now - start_), 1000);
    draw_progress(fmt::format("{} {}, {}/s", verb_, format_size(bytes_), format_size(rate)), {});
  }

 private:
  Runtime& runtime_;
  std::string verb_;
  uint64_t bytes_ = 0;
  Time start_ = runtime_.now();
  Time next_;
};

// On another thread, since a pipe may stall for long.
Task<Status> write_out(RealRuntime& runtime, std::string bytes) {
  const auto outcome = std::make_shared<Status>(Ok{});
  co_await runtime.offload([outcome, bytes = std::move(bytes)] {
    std::fwrite(bytes.data(), 1, bytes.size(), stdout);
    *outcome = flush_output();
  });
  co_return *outcome;
}

// In short waits, so that no thread is left in a read when the command ends.
Task<Result<std::string>> read_in(RealRuntime& runtime) {
  const auto outcome = std::make_shared<std::optional<Result<std::string>>>();
  while (!*outcome) {
    co_await runtime.offload([outcome] {
      pollfd input{STDIN_FILENO, POLLIN, 0};
      if (poll(&input, 1, 100) <= 0) return;
      std::string bytes(256 * kKiB, '\0');
      const ssize_t size = read(STDIN_FILENO, bytes.data(), bytes.size());
      if (size >= 0) outcome->emplace(bytes.erase(size));
      if (size < 0 && errno != EINTR && errno != EAGAIN)
        outcome->emplace(system_error("read", "standard input"));
    });
  }
  co_return std::move(*outcome).value_or(std::string());
}

Task<Status> await_signal(RealRuntime& runtime) {
  CO_TRY(co_await runtime.termination());
  co_return invalid("it was interrupted");
}

Status take_snapshot(const Volume& volume, const std::string& name) {
  LET(const auto link, Link::connected(volume));
  return link->runtime.run(create_snapshot(link->client, name));
}

Status drop_snapshot(const Volume& volume, const std::string& name) {
  LET(const auto link, Link::connected(volume));
  return link->runtime.run(delete_snapshot(link->client, name));
}

Status list_snapshots(const Volume& volume, bool as_json) {
  LET(const auto link, Link::connected(volume));
  const pb::Volume listed = link->client.locator().map().volume();
  // The names are most needed when some data is unavailable.
  link->client.set_io_timeout(5s);
  auto sizes = link->runtime.run(measure_snapshots(link->client));
  boost::json::array list;
  for (const pb::Snapshot& snapshot : listed.snapshots()) {
    if (!is_listed(snapshot)) continue;
    const uint64_t bytes = sizes ? (*sizes)[snapshot.era()] : 0;
    list.push_back(
        boost::json::object{{"name", as_text(snapshot.name())},
                            {"time", format_time(snapshot.time())},
                            {"bytes", sizes ? boost::json::value(bytes) : boost::json::value()},
                            {"scheduled", snapshot.scheduled()}});
    if (!as_json)
      fmt::print("{}  {:>10}  {}\n", format_time(snapshot.time()), sizes ? format_size(bytes) : "?",
                 on_one_line(snapshot.name()));
  }
  if (as_json) fmt::print("{}\n", boost::json::serialize(list));
  return flush_output();
}

Status send_stream(const Volume& volume, const SnapshotArguments& given) {
  if (isatty(STDOUT_FILENO) != 0)
    return invalid("a stream is not for a terminal; send it into a file or a pipe");
  std::signal(SIGPIPE, SIG_IGN);
  LET(const auto link, Link::connected(volume));
  TRY(link->runtime.run(check_administrator(link->client)));
  LET(const pb::Snapshot snapshot, snapshot_named(link->client, given.name));
  std::optional<pb::Snapshot> base;
  if (given.since) {
    LET(base, snapshot_named(link->client, *given.since));
  }
  Progress progress(link->runtime, "sent");
  return link->runtime.run(send_snapshot(link->client, snapshot, base, [&](std::string bytes) {
    progress.add(bytes.size());
    return write_out(link->runtime, std::move(bytes));
  }));
}

template <class T>
Result<T> with_restorer(Link& link, const std::string& verb,
                        const std::function<Task<Result<T>>(Restorer&)>& work) {
  Progress progress(link.runtime, verb);
  Restorer restorer(link.client);
  restorer.on_progress = [&](uint64_t bytes) { progress.add(bytes); };
  restorer.interruption = [&] { return await_signal(link.runtime); };
  return link.runtime.run(work(restorer));
}

Status receive_stream(const Volume& volume) {
  if (isatty(STDIN_FILENO) != 0)
    return invalid("the stream comes from standard input; pipe it in, or add <FILE");
  LET(const auto link, Link::connected(volume));
  LET(const pb::Snapshot received,
      with_restorer<pb::Snapshot>(*link, "received", [&](Restorer& restorer) {
        return receive_snapshot(link->client, restorer, [&] { return read_in(link->runtime); });
      }));
  fmt::print("Received {}; the live tree equals it.\n", quote(received.name()));
  return Ok{};
}

Status ask_first(Link& link, const pb::Snapshot& snapshot) {
  LET(const ChangeCounts since, link.runtime.run(count_changes(link.client, snapshot.era())));
  fmt::print(
      stderr,
      "All changes since {} of {} will be lost, unless a later snapshot has them:\n"
      "  {} made, {} changed or read, and {} deleted; {} of the record store\nRoll back? [y/N] ",
      quote(snapshot.name()), format_time(snapshot.time()), counted(since.made, "file"),
      since.changed, since.deleted, counted(since.records, "record"));
  std::string answer;
  std::getline(std::cin, answer);
  if (answer == "y" || answer == "Y" || answer == "yes") return Ok{};
  if (isatty(STDIN_FILENO) == 0 || std::cin.eof()) fmt::print(stderr, "\n");
  return invalid("nothing was changed; answer y, or add --yes");
}

Status return_to_snapshot(const Volume& volume, const SnapshotArguments& given) {
  LET(const auto link, Link::connected(volume));
  TRY(link->runtime.run(check_administrator(link->client)));
  LET(const pb::Snapshot snapshot, snapshot_named(link->client, given.name));
  if (!given.yes) TRY(ask_first(*link, snapshot));
  TRY(link->runtime.run(await_no_writers(link->client)));
  TRY(with_restorer<Ok>(*link, "restored",
                        [&](Restorer& restorer) { return roll_back(restorer, snapshot); }));
  fmt::print("The live tree equals {} again.\n", quote(snapshot.name()));
  return Ok{};
}

}  // namespace

void add_snapshot_commands(CommandTable& table) {
  const auto given = std::make_shared<SnapshotArguments>();
  const auto add = [&](const std::string& name, const std::string& summary,
                       const std::string& example,
                       std::function<Status(const Volume&)> action) -> CLI::App& {
    CLI::App& command =
        table.add_for_volume("snapshot " + name, summary, example, std::move(action));
    CommandTable::add_argument(command, "NAME", given->name, "It appears as .snapshots/NAME");
    return command;
  };
  table.add_group("snapshot", "Keep the whole volume as it is at one instant, and back it up",
                  "create ~/mnt monday");
  add("create", "Take a snapshot", "~/mnt monday",
      [given](const Volume& volume) { return take_snapshot(volume, given->name); });
  add("delete", "Delete a snapshot, and free what only it holds", "~/mnt monday",
      [given](const Volume& volume) { return drop_snapshot(volume, given->name); });
  table.add_json(table.add_for_volume(
      "snapshot list", "Show when each was taken, what only it holds, and its name", "~/mnt",
      [&table](const Volume& volume) { return list_snapshots(volume, table.json); }));
  add("send", "Write a snapshot to standard output, as a stream",
      "~/mnt tuesday --since monday >tuesday.stream",
      [given](const Volume& volume) { return send_stream(volume, *given); })
      .add_option_function<std::string>(
          "--since", [given](const std::string& name) { given->since = name; },
          "Only what has changed since this earlier snapshot")
      ->type_name("NAME");
  table.add_for_volume("snapshot receive",
                       "Take in a stream from standard input, wholly or not at all",
                       "~/backup <tuesday.stream", receive_stream);
  add("rollback", "Return the live tree to a snapshot, wholly or not at all", "~/volume monday",
      [given](const Volume& volume) { return return_to_snapshot(volume, *given); })
      .add_flag("--yes", given->yes, "Do not ask first");
}

}  // namespace lhrs
