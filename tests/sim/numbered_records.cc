#include "tests/sim/numbered_records.h"

#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"

namespace lhrs::sim {

Key numbered_key(uint64_t number) {
  Key key{hash_number(number)};
  append_number(key.name, number, 4);
  return key;
}

Task<Status> put_numbered(Client& client, uint64_t number, size_t size) {
  const Key key = numbered_key(number);
  pb::Write request;
  *request.add_changes()->mutable_key() = to_message(key);
  std::string value;
  while (value.size() < size) append_number(value, client.runtime().random());
  CO_TRY(co_await client.write(FileId::kBlocks, key.hash, std::move(request),
                               {Bytes::copy_of(value.substr(0, size))}));
  co_return Ok{};
}

Task<Result<Found>> get_numbered(Client& client, uint64_t number) {
  const Key key = numbered_key(number);
  pb::Read request;
  request.add_names(key.name);
  CO_LET(Found found, co_await client.read(FileId::kBlocks, key.hash, std::move(request)));
  if (found.records.empty() || found.records[0].bytes.empty())
    co_return invalid("a record is missing");
  co_return found;
}

Task<Status> for_numbers(Client& client, uint64_t first, uint64_t end, size_t width,
                         std::function<Task<Status>(uint64_t)> call) {
  const auto work = [&]() -> Task<Status> {
    while (first < end) CO_TRY(co_await call(first++));
    co_return Ok{};
  };
  std::vector<Task<Status>> workers;
  while (workers.size() < width) workers.push_back(work());
  co_return co_await all_ok(client.runtime(), std::move(workers));
}

Task<Status> put_numbers(Client& client, uint64_t first, uint64_t end, size_t width, size_t size) {
  return for_numbers(client, first, end, width, [&client, size](uint64_t number) {
    return put_numbered(client, number, size);
  });
}

Task<Status> get_numbers(Client& client, uint64_t first, uint64_t end, size_t width) {
  return for_numbers(client, first, end, width, [&client](uint64_t number) -> Task<Status> {
    CO_TRY(co_await get_numbered(client, number));
    co_return Ok{};
  });
}

}  // namespace lhrs::sim
