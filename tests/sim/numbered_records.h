#pragma once

#include "common/client/client.h"

namespace lhrs::sim {

// Records with a key of four bytes, as in the paper's experiments.
Key numbered_key(uint64_t number);
Task<Status> put_numbered(Client& client, uint64_t number, size_t size);
// An error if it is missing.
Task<Result<Found>> get_numbered(Client& client, uint64_t number);

// Calls it for each number from `first` up to `end`, so many at once.
Task<Status> for_numbers(Client& client, uint64_t first, uint64_t end, size_t width,
                         std::function<Task<Status>(uint64_t)> call);
Task<Status> put_numbers(Client& client, uint64_t first, uint64_t end, size_t width, size_t size);
Task<Status> get_numbers(Client& client, uint64_t first, uint64_t end, size_t width);

}  // namespace lhrs::sim
