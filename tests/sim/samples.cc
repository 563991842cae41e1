#include "tests/sim/samples.h"

#include "tests/sim/numbered_records.h"

namespace lhrs::sim {

Status Samples::for_each(uint64_t first, uint64_t end,
                         const std::function<Task<Status>(uint64_t)>& call) {
  constexpr size_t kAtOnce = 16;
  if (user_.client.locator().map().version() == 0) TRY(user_.run(user_.connect()));
  std::vector<Task<Status>> calls;
  for (auto next = values_.lower_bound(first); next != values_.lower_bound(end); ++next)
    calls.push_back(call(next->first));
  return user_.run(all_ok(user_.process, std::move(calls), kAtOnce));
}

Task<Status> Samples::write(uint64_t number, pb::Change::Kind kind, Bytes value) {
  const Key key = numbered_key(number);
  pb::Write request;
  request.set_sync(syncs);
  pb::Change& change = *request.add_changes();
  change.set_kind(kind);
  *change.mutable_key() = to_message(key);
  CO_TRY(co_await user_.client.write(FileId::kBlocks, key.hash, std::move(request), {value}));
  co_return Ok{};
}

Status Samples::put(uint64_t first, uint64_t end, size_t size) {
  for (uint64_t number = first; number < end; ++number) {
    std::string value;
    while (value.size() < size) append_number(value, user_.process.random());
    values_[number] = Bytes::copy_of(value.substr(0, size));
  }
  return for_each(first, end, [this](uint64_t number) {
    return write(number, pb::Change::PUT, values_[number]);
  });
}

Status Samples::erase(uint64_t first, uint64_t end) {
  TRY(for_each(first, end,
               [this](uint64_t number) { return write(number, pb::Change::ERASE, {}); }));
  values_.erase(values_.lower_bound(first), values_.lower_bound(end));
  return Ok{};
}

Result<uint64_t> Samples::count_lost() {
  uint64_t lost = 0;
  const auto look = [&](uint64_t number) -> Task<Status> {
    const Key key = numbered_key(number);
    pb::Read request;
    request.add_names(key.name);
    CO_LET(const Found found, co_await user_.client.read(FileId::kBlocks, key.hash, request));
    if (found.records.empty() ? found.lost : (found.records[0].tag & kLostFlag) != 0) {
      ++lost;
    } else if (found.records.empty() || found.records[0].bytes.text() != values_[number].text()) {
      co_return invalid("sample " + std::to_string(number) + " is missing, or has other bytes");
    }
    co_return Ok{};
  };
  TRY(for_each(0, UINT64_MAX, look));
  return lost;
}

uint64_t Samples::count_on(const std::vector<uint32_t>& nodes) {
  require(static_cast<bool>(user_.run(user_.connect())));
  const ClusterMap& map = user_.client.locator().map();
  return std::ranges::count_if(values_, [&](const auto& sample) {
    const BucketId bucket = map.image(FileId::kBlocks).address(numbered_key(sample.first).hash);
    return std::ranges::count(nodes, map.server_of(FileId::kBlocks, bucket)->id()) > 0;
  });
}

Status Samples::check() {
  LET(const uint64_t lost, count_lost());
  if (lost > 0) return invalid(counted(lost, "sample") + " cannot be read");
  return Ok{};
}

}  // namespace lhrs::sim
