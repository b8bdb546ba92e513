import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Runs Java's producers on the commands that producers.py writes to standard input.
 *
 * <p>A command is a line of words: a verb, a producer's name, and arguments. Every command but
 * "send" is answered with one line. Bytes are written in hexadecimal after an "x", or as "null".
 */
public class ScriptedProducers {
    private static final Map<String, KafkaProducer<byte[], byte[]>> producers = new HashMap<>();
    private static final List<Future<RecordMetadata>> unflushed = new ArrayList<>();

    public static void main(String[] arguments) throws Exception {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            String[] words = line.split(" ");
            var producer = producers.get(words[1]);
            if (words[0].equals("send")) {
                unflushed.add(producer.send(record(words)));
                continue;
            }
            switch (words[0]) {
                case "create" -> producers.put(words[1], create(words));
                case "flush" -> flush(producer);
                case "init" -> producer.initTransactions();
                case "begin" -> producer.beginTransaction();
                case "commit" -> producer.commitTransaction();
                case "abort" -> producer.abortTransaction();
                default -> throw new IllegalArgumentException(line);
            }
            System.out.println();
        }
    }

    /** Reads "create NAME PROPERTY VALUE ...". */
    private static KafkaProducer<byte[], byte[]> create(String[] words) {
        Map<String, Object> properties = new HashMap<>();
        for (int i = 2; i < words.length; i += 2) {
            properties.put(words[i], words[i + 1]);
        }
        var serializer = new ByteArraySerializer();
        return new KafkaProducer<>(properties, serializer, serializer);
    }

    /** Reads "send NAME TOPIC PARTITION TIMESTAMP KEY VALUE HEADER_NAME HEADER_VALUE ...". */
    private static ProducerRecord<byte[], byte[]> record(String[] words) {
        int partition = Integer.parseInt(words[3]);
        long timestamp = Long.parseLong(words[4]);
        var record =
            new ProducerRecord<>(words[2], partition, timestamp, bytes(words[5]), bytes(words[6]));
        for (int i = 7; i < words.length; i += 2) {
            String name = new String(bytes(words[i]), StandardCharsets.UTF_8);
            record.headers().add(name, bytes(words[i + 1]));
        }
        return record;
    }

    /** Prints "OFFSET,TIMESTAMP" for each record that was sent since the last flush. */
    private static void flush(KafkaProducer<byte[], byte[]> producer) throws Exception {
        producer.flush();
        var answer = new StringBuilder();
        for (Future<RecordMetadata> sent : unflushed) {
            RecordMetadata stored = sent.get();
            answer.append(stored.offset()).append(',').append(stored.timestamp()).append(' ');
        }
        unflushed.clear();
        System.out.print(answer);
    }

    private static byte[] bytes(String word) {
        return word.equals("null") ? null : HexFormat.of().parseHex(word.substring(1));
    }
}
