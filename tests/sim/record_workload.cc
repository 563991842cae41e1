#include <fmt/format.h>

#include "common/client/stripe_writer.h"
#include "common/coding/checksum.h"
#include "tests/sim/history.h"
#include "tests/sim/snapshot_checks.h"
#include "tests/sim/workload.h"

namespace lhrs::sim {
namespace {

constexpr size_t kKeys = 64;
constexpr size_t kHotKeys = 4;
constexpr size_t kWidestStripe = 4;
constexpr uint32_t kMostHops = 2;

// Reads, writes and scans of one LH*RS file, whose histories must be linearizable.
class RecordWorkload final : public Workload {
 public:
  explicit RecordWorkload(Cluster& cluster)
      : Workload(cluster),
        salt_(world_.random()),
        histories_(kKeys),
        takes_snapshots_(world_.one_in(2)) {}
  ~RecordWorkload() override { users_ = {}; }

  Status verify() override {
    TRY(user(0).run(scan(user(0).client)));
    for (const auto& [name, taken] : snapshots_)
      TRY(user(0).run(check_snapshot(user(0).client, name)));
    if (takes_snapshots_) TRY(delete_all_snapshots(cluster_, user(0)));
    for (size_t index = 0; index < kKeys; ++index) {
      std::erase_if(histories_[index], [this](const Event& event) {
        return event.power_cut && cluster_.harmless_cuts.contains(event.start - 1ns);
      });
      if (is_linearizable(histories_[index])) continue;
      std::string text = fmt::format("the history of record {} is not linearizable:", index);
      for (const Event& event : histories_[index]) {
        text += fmt::format("\n  {} to {}: {}", event.start.time_since_epoch().count(),
                            event.end.time_since_epoch().count(), event.label);
      }
      return invalid(text);
    }
    return Ok{};
  }

 private:
  Key key(size_t index) const {
    return {hash_number(salt_ + index / kWidestStripe) ^ index % kWidestStripe,
            std::to_string(index)};
  }
  static std::string label(const Value& value) {
    return value ? fmt::format("{:04x}/{}", hash_bytes(*value) >> 48, value->size()) : "none";
  }

  Task<Status> work(size_t index) override {
    User& self = user(index);
    CO_TRY(co_await self.connect());
    if (world_.one_in(2)) self.client.accept_vouchers();
    StripeWriter stripes(self.client);
    Scope beside;
    if (takes_snapshots_ && index == 0) beside.spawn(keep_snapshots(self.client));

    while (!draining() && snapshot_verdict_) {
      const size_t record = world_.below(world_.one_in(2) ? kHotKeys : kKeys);
      Status done = Ok{};
      if (cutting_ && world_.one_in(2)) {
        done = co_await advance_pair(self.client);
      } else if (world_.one_in(60)) {
        done = co_await scan(self.client);
      } else if (world_.one_in(8)) {
        done = co_await write_stripes(stripes, record);
      } else {
        done = co_await (world_.one_in(3) ? read(self.client, record) : write(self.client, record));
      }
      if (!done.is(Code::kUnavailable) && !done.is(Code::kNoSpace)) CO_TRY(done);
      co_await self.process.sleep(cutting_ && world_.one_in(2) ? 0s : think_time());
    }
    co_return snapshot_verdict_;
  }

  // Two counters in different buckets, of which the first is never behind, nor more than one ahead.
  Key pair_key(size_t which) const {
    return {hash_number(salt_) ^ (which * 5), which == 0 ? "first" : "second"};
  }

  Task<Status> advance_pair(Client& client) {
    std::array<std::string, 2> counts;
    for (const size_t which : {0, 1}) {
      pb::Read request;
      request.add_names(pair_key(which).name);
      request.set_durable(true);
      CO_LET(const Found found,
             co_await client.read(FileId::kBlocks, pair_key(which).hash, request));
      if (!found.records.empty()) counts.at(which) = found.records.front().bytes.text();
    }
    if (counts[0] < counts[1]) co_return Ok{};
    const size_t which = counts[0] == counts[1] ? 0 : 1;
    pb::Write request;
    request.set_sync(true);
    *request.add_changes()->mutable_key() = to_message(pair_key(which));
    pb::Condition& condition = *request.add_conditions();
    condition.mutable_equals()->set_name(pair_key(which).name);
    condition.mutable_equals()->set_value(counts.at(which));
    if (counts.at(which).empty()) condition.set_absent(pair_key(which).name);
    std::string next;
    append_number(next, number_at(counts.at(which), 0) + 1);
    const auto written = co_await client.write(FileId::kBlocks, pair_key(which).hash, request,
                                               {Bytes::copy_of(next)});
    co_return written || written.is(Code::kConflict) ? Status(Ok{}) : written.error();
  }

  Task<> keep_snapshots(Client& client) {
    constexpr size_t kMostKept = 3;
    while (snapshot_verdict_) {
      co_await client.runtime().sleep(world_.up_to(4s));
      if (snapshots_.size() >= kMostKept || (!snapshots_.empty() && world_.one_in(2))) {
        const std::string name =
            std::next(snapshots_.begin(), world_.below(snapshots_.size()))->first;
        if (const Status checked = co_await check_snapshot(client, name);
            !checked.is(Code::kUnavailable))
          snapshot_verdict_ = checked;
        if (world_.one_in(2)) continue;
        snapshots_.erase(name);
        std::ignore = co_await delete_snapshot(client, name);
        continue;
      }
      const std::string name = std::to_string(world_.random());
      const Time start = world_.now();
      cutting_ = true;
      const Finally end([this] { cutting_ = false; });
      if (co_await create_snapshot(client, name)) snapshots_[name] = {start, world_.now()};
    }
  }

  // What it is first seen to hold counts as read while it was taken, and must never change.
  Task<Status> check_snapshot(Client& client, std::string name) {
    CO_TRY(co_await client.locator().connect(client.runtime().now() + 30s));
    CO_LET(const pb::Snapshot snapshot, snapshot_named(client, name));
    CO_LET(RecordSet records, co_await read_record_set(client, snapshot.era()));
    Taken& taken = snapshots_.at(name);
    const auto value_in = [&](const std::string& record) {
      return records.contains(record) ? Value(records[record]) : Value();
    };
    if (taken.era == 0) {
      taken = {taken.start, taken.end, snapshot.era(), records};
      for (size_t index = 0; index < kKeys; ++index) {
        const Value seen = value_in(key(index).name);
        histories_[index].push_back({[seen](Value& value) { return value == seen; }, taken.start,
                                     taken.end, false, false, "snapshot " + label(seen), true});
      }
      if (number_at(value_in("first").value_or(""), 0) -
              number_at(value_in("second").value_or(""), 0) >
          1)
        co_return invalid("a snapshot is not of one instant");
    }
    if (records != taken.records) co_return invalid("a snapshot has changed");
    const Key one = key(world_.below(kHotKeys));
    pb::Read request;
    request.add_names(one.name);
    request.set_as_of(taken.era);
    CO_LET(const Found found, co_await client.read(FileId::kBlocks, one.hash, request));
    if (value_in(one.name) !=
        (found.records.empty() ? Value() : std::string(found.records.front().bytes.text())))
      co_return invalid("a read and a scan of a snapshot differ");
    const Taken& other = std::next(snapshots_.begin(), world_.below(snapshots_.size()))->second;
    if (other.era == 0 || &other == &taken) co_return Ok{};
    co_return co_await check_differences(client, taken.era, taken.records, other.era,
                                         other.records);
  }

  void saw(size_t index, Time start, const Value& seen) {
    last_seen_[index] = seen;
    histories_[index].push_back({[seen](Value& value) { return value == seen; }, start,
                                 world_.now(), false, false, "read " + label(seen), true});
  }

  Task<Status> read(Client& client, size_t index) {
    const Time start = world_.now();
    pb::Read request;
    request.add_names(key(index).name);
    CO_LET(const Found found, co_await client.read(FileId::kBlocks, key(index).hash, request));
    if (found.lost) co_return invalid("a bucket counts as lost");
    // Splits that overtake a slow request can add hops.
    if (found.hops > kMostHops && world_.now() < start + 20ms)
      co_return invalid("a request took three hops");
    saw(index, start,
        found.records.empty() ? Value() : std::string(found.records.front().bytes.text()));
    co_return Ok{};
  }

  Task<Status> scan(Client& client) {
    const Time start = world_.now();
    std::map<std::string, Value> seen;
    bool twice = false;
    CO_TRY(co_await client.scan(FileId::kBlocks, small_pages(), [&](Found& found) {
      for (const Record& record : found.records)
        twice |= !seen.emplace(record.key.name, record.bytes.text()).second;
      return true;
    }));
    if (twice) co_return invalid("a scan saw a record twice");
    for (size_t index = 0; index < kKeys; ++index) saw(index, start, seen[key(index).name]);
    co_return Ok{};
  }

  static pb::Read small_pages() {
    pb::Read request;
    request.set_limit(3);
    return request;
  }

  Task<Status> write(Client& client, size_t index) {
    pb::Write request;
    request.set_sync(world_.one_in(4));
    pb::Change& change = *request.add_changes();
    *change.mutable_key() = to_message(key(index));
    change.set_kind(world_.one_in(6) ? pb::Change::ERASE : pb::Change::PUT);
    if (world_.one_in(3)) change.set_kind(pb::Change::UPDATE);
    std::string bytes(change.kind() == pb::Change::ERASE ? 0 : 1 + world_.below(kBlockSize), '\0');
    for (char& byte : bytes) byte = static_cast<char>(world_.random());
    if (change.kind() == pb::Change::UPDATE) change.set_offset(world_.below(kBlockSize));
    const bool conditional = world_.one_in(4);
    const Value expected = last_seen_[index];
    if (conditional && expected) {
      request.add_conditions()->mutable_equals()->set_name(key(index).name);
      request.mutable_conditions(0)->mutable_equals()->set_value(*expected);
    } else if (conditional) {
      request.add_conditions()->set_absent(key(index).name);
    }
    const auto effect = [=, kind = change.kind(), offset = change.offset()](Value& value) {
      if (conditional && value != expected) return false;
      std::string next = kind == pb::Change::UPDATE ? value.value_or("") : "";
      next.resize(std::max(next.size(), offset + bytes.size()));
      value = kind == pb::Change::ERASE ? Value() : next.replace(offset, bytes.size(), bytes);
      return true;
    };
    const size_t position = histories_[index].size();
    histories_[index].push_back(
        {effect, world_.now(), kNever, false, false,
         fmt::format("kind {} {} sync {} if {}", static_cast<int>(change.kind()), label(bytes),
                     request.sync(), conditional ? label(expected) : "any")});
    const auto written =
        co_await client.write(FileId::kBlocks, key(index).hash, request, {Bytes::copy_of(bytes)});
    Event& event = histories_[index][position];
    if (written.is(Code::kNoSpace)) {
      event = {
          [](Value&) { return true; }, event.start, world_.now(), false, false, "no space", true};
    }
    if (!written.is(Code::kConflict)) CO_TRY(written);
    event.end = world_.now();
    event.durable = written && request.sync();
    if (!written) {
      event.apply = [expected](Value& value) { return value != expected; };
      event.label += " refused";
      event.only_looks = true;
    }
    co_return Ok{};
  }

  Task<Status> write_stripes(StripeWriter& stripes, size_t near) {
    StripeWriter::Job job{FileId::kBlocks};
    std::vector<std::pair<size_t, size_t>> events;
    const size_t first = round_down(near, kWidestStripe);
    // Mostly as long as any record, since only then is the old one replaced.
    const size_t length = (world_.one_in(4) ? 1 : 2) * size_t{kBlockSize};
    const size_t end = std::min(kKeys, first + kWidestStripe * (world_.one_in(4) ? 2 : 1));
    for (size_t index = first; index < end; ++index) {
      std::string bytes(length, '\0');
      for (char& byte : bytes) byte = static_cast<char>(world_.random());
      job.records.push_back({key(index), Bytes::copy_of(bytes)});
      const auto effect = [bytes](Value& value) {
        value = bytes + value.value_or("").erase(0, bytes.size());
        return true;
      };
      events.emplace_back(index, histories_[index].size());
      histories_[index].push_back(
          {effect, world_.now(), kNever, false, false, "stripe " + label(bytes)});
    }
    Effects effects;
    CO_TRY(co_await stripes.write(std::move(job), effects));
    for (const auto& [index, position] : events) histories_[index][position].end = world_.now();
    co_return Ok{};
  }

  void on_crash(size_t /*user*/) override {}

  void on_black_out(bool calm) override {
    for (std::vector<Event>& history : histories_) {
      for (Event& event : history) {
        event.durable |= calm && event.end > last_cut_ && event.end < world_.now() - 5s;
      }
      history.push_back({{}, world_.now() + 1ns, world_.now() + 1ns, false, true, "power cut"});
    }
    last_cut_ = world_.now() + 1ns;
  }

  Time last_cut_;
  uint64_t salt_;
  std::vector<std::vector<Event>> histories_;
  std::map<size_t, Value> last_seen_;
  struct Taken {
    Time start;
    Time end;
    uint64_t era = 0;  // once it has been read
    RecordSet records;
  };
  bool takes_snapshots_;
  bool cutting_ = false;
  std::map<std::string, Taken> snapshots_;
  Status snapshot_verdict_ = Ok{};
};

}  // namespace

std::unique_ptr<Workload> make_record_workload(Cluster& cluster) {
  return std::make_unique<RecordWorkload>(cluster);
}

}  // namespace lhrs::sim
